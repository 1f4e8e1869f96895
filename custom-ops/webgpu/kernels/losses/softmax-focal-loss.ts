import { attribute, viewAtAxis, type KernelContext } from '../../kernel.js';
import { WORKGROUP_SIZE } from '../../launch.js';
import { teamOf } from '../../shaders/team.js';
import { workgroupReduction } from '../../shaders/wgsl.js';
import { bindLabels, countPositives, labelLiteral } from './labels.js';
import { lossKernels } from './loss.js';

function labelRules(context: KernelContext): string {
  const tests = attribute(context, 'ignore_labels', 'ints').map((label) => `label == ${labelLiteral(label)}`);
  return /* wgsl */ `
    const NEG_ID = ${labelLiteral(attribute(context, 'neg_id', 'int'))};
    fn is_ignored(label: i32) -> bool { return ${tests.join(' || ') || 'false'}; }
    fn is_positive(label: i32) -> bool { return label > NEG_ID && !is_ignored(label); }`;
}

export const softmaxFocalLoss = lossKernels((context, [x, labelTensor]) => {
  const view = viewAtAxis(context, x);
  const labels = bindLabels(labelTensor, view.outer * view.inner, labelRules(context));
  // Either way, neighbouring threads read neighbouring addresses.
  const team = teamOf(view.inner === 1 && view.channels >= WORKGROUP_SIZE);
  const classes = `var c = ${team.member}; c < p.channels; c += ${team.size}`;
  return {
    element: 'f32',
    termDims: x.dims.toSpliced(view.axis, 1),
    countPositives: () => countPositives(context, labels, view.channels),
    reads: { x: [x, 'f32'], labels: labels.binding },
    sizes: { channels: view.channels, inner: view.inner },
    floats: { alpha: attribute(context, 'alpha', 'float'), gamma: attribute(context, 'gamma', 'float') },
    helpers: [...labels.helpers, workgroupReduction('workgroup_max', 'f32', 'max(a, b)')],
    main: /* wgsl */ `
      for (var position = ${team.index}; position < p.term_count; position += ${team.count}) {
        let first = position / p.inner * p.channels * p.inner + position % p.inner;
        let label = label_at(position);
        let known = label >= 0 && label < i32(p.channels);
        let truth = select(0, u32(label), known);
        let logit = x[first + truth * p.inner];

        var top = logit;
        for (${classes}) { top = max(top, x[first + c * p.inner]); }
        top = ${team.join('workgroup_max', 'top')};

        // Summing the other classes by themselves keeps 1 - p accurate as p nears 1.
        var others = 0f;
        for (${classes}) {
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
        if (${team.member} == 0) { put_term(position, select(sound * surprise, 0, ignored)); }
        if (GRADIENT) {
          let ratio = select(1, surprise / miss, miss > 1e-20);
          let factor = upstream(position) * sound * (1 + p.gamma * own / total * ratio);
          for (${classes}) {
            let at = first + c * p.inner;
            put_dx(at, select(factor * select(exp(x[at] - top) / total, -miss, c == truth), 0, ignored));
          }
        }
      }`,
    workgroups: team.workgroupsFor(labels.count),
  };
});
