import { attribute, viewAtAxis, type AxisView, type KernelContext } from '../kernel.js';
import { clampWorkgroups, WORKGROUP_SIZE } from '../launch.js';
import { workgroupReduction } from '../wgsl.js';
import { bindLabels, countPositives, labelLiteral } from './labels.js';
import { lossKernels } from './loss.js';

function labelRules(context: KernelContext): string {
  const tests = attribute(context, 'ignore_labels', 'ints').map((label) => `label == ${labelLiteral(label)}`);
  return /* wgsl */ `
    const NEG_ID = ${labelLiteral(attribute(context, 'neg_id', 'int'))};
    fn is_ignored(label: i32) -> bool { return ${tests.join(' || ') || 'false'}; }
    fn is_positive(label: i32) -> bool { return label > NEG_ID && !is_ignored(label); }`;
}

/** Who takes a position. Either way, neighbouring threads read neighbouring addresses. */
interface Team {
  /** Loops over `position`, and over the classes `c` of one position. */
  positions: string;
  classes: string;
  /** Joins the members' values with the workgroup reduction `name`. */
  join: (name: string, value: string) => string;
  leads: string;
  workgroups: number;
}

function teamFor({ outer, channels, inner }: AxisView): Team {
  if (inner === 1 && channels >= WORKGROUP_SIZE) {
    return {
      positions: 'var position = workgroup; position < p.term_count; position += workgroups',
      classes: 'var c = lane; c < p.channels; c += WORKGROUP_SIZE',
      join: (name, value) => `${name}(lane, ${value})`,
      leads: 'lane == 0',
      workgroups: clampWorkgroups(outer),
    };
  }
  return {
    positions: 'var position = thread; position < p.term_count; position += threads',
    classes: 'var c = 0u; c < p.channels; c++',
    join: (_name, value) => value,
    leads: 'true',
    workgroups: clampWorkgroups((outer * inner) / WORKGROUP_SIZE),
  };
}

export const softmaxFocalLoss = lossKernels((context, [x, labelTensor]) => {
  const view = viewAtAxis(context, x);
  const labels = bindLabels(labelTensor, view, labelRules(context));
  const team = teamFor(view);
  return {
    element: 'f32',
    termDims: x.dims.toSpliced(view.axis, 1),
    countPositives: () => countPositives(context, labels, view.channels),
    reads: { x: [x, 'f32'], labels: labels.binding },
    sizes: { channels: view.channels, inner: view.inner },
    floats: { alpha: attribute(context, 'alpha', 'float'), gamma: attribute(context, 'gamma', 'float') },
    helpers: [...labels.helpers, workgroupReduction('workgroup_max', 'f32', 'max(a, b)')],
    main: /* wgsl */ `
      for (${team.positions}) {
        let first = position / p.inner * p.channels * p.inner + position % p.inner;
        let label = label_at(position);
        let known = label >= 0 && label < i32(p.channels);
        let truth = select(0, u32(label), known);
        let logit = x[first + truth * p.inner];

        var top = logit;
        for (${team.classes}) { top = max(top, x[first + c * p.inner]); }
        top = ${team.join('workgroup_max', 'top')};

        // Summing the other classes by themselves keeps 1 - p accurate as p nears 1.
        var others = 0f;
        for (${team.classes}) {
          let value = x[first + c * p.inner];
          others += select(select(exp(value - top), 0, c == truth), value, is_nan(vec4(value)).x);
        }
        others = ${team.join('workgroup_sum', 'others')};
        let own = exp(logit - top);
        let total = own + others;
        let miss = others / total;
        let surprise = select(log(total) + (top - logit), log1p(vec4(others / own)).x, others < own);
        let focus = select(f32(p.gamma == 0), pow(miss, p.gamma), miss > 0);

        let weight = select(1 - p.alpha, p.alpha, label > NEG_ID) * focus;
        let sound = select(nan(), weight, known && !is_nan(vec4(others)).x);
        let ignored = is_ignored(label);
        if (${team.leads}) { put_term(position, select(sound * surprise, 0, ignored)); }
        if (GRADIENT) {
          let ratio = select(1, surprise / miss, miss > 1e-20);
          let factor = upstream(position) * sound * (1 + p.gamma * own / total * ratio);
          for (${team.classes}) {
            let at = first + c * p.inner;
            put_dx(at, select(factor * select(exp(x[at] - top) / total, -miss, c == truth), 0, ignored));
          }
        }
      }`,
    workgroups: team.workgroups,
  };
});
