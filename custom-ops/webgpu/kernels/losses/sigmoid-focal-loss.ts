import { elementCount } from '../../../../graph/tensor/tensor.js';
import { attribute, viewAtAxis, type AxisView, type KernelContext } from '../../kernel.js';
import { workgroupsFor } from '../../launch.js';
import { asQuads, gather, quadCount } from '../../shaders/wgsl.js';
import { bindLabels, countPositives, labelLiteral } from './labels.js';
import { lossKernels } from './loss.js';

/** `channels_of(i)`, the channel of each element of quad `i`. */
function channelFinder({ inner }: AxisView): string {
  const channels =
    inner % 4 === 0 ? 'vec4u(4 * i / p.inner % p.channels)' : 'elements_of(i) / p.inner % p.channels';
  return `fn channels_of(i: u32) -> vec4u { return ${channels}; }`;
}

function labelRules(context: KernelContext): string {
  const ignoreNegative = attribute(context, 'ignore_negative', 'int') !== 0;
  return /* wgsl */ `
    const START = ${labelLiteral(attribute(context, 'start_index', 'int'))};
    const BACKGROUND = ${labelLiteral(attribute(context, 'background_label', 'int'))};

    fn are_ignored(label: vec4i) -> vec4<bool> { return label ${ignoreNegative ? '<=' : '=='} vec4(-1); }
    fn are_known(label: vec4i) -> vec4<bool> {
      let last = i32(p.channels) + max(START - 1, 0);
      return (label == vec4(BACKGROUND)) | ((label >= vec4(0)) & (label <= vec4(last)));
    }
    fn is_positive(label: i32) -> bool {
      return !are_ignored(vec4(label)).x && label >= START && label - START < i32(p.channels);
    }`;
}

/** `positions_of(i)`: where each element of quad `i` finds its label. The padding of the last quad finds the last. */
function positionFinder({ inner }: AxisView): string {
  const positionOf = (index: string): string =>
    `${index} / (p.channels * p.inner) * p.inner + ${index} % p.inner`;
  const positions =
    inner % 4 === 0
      ? `${positionOf('4 * i')} + elements_of(0)`
      : positionOf('min(elements_of(i), vec4(p.term_count - 1))');
  return `fn positions_of(i: u32) -> vec4u { return ${positions}; }`;
}

export const sigmoidFocalLoss = lossKernels((context, [x, labelTensor]) => {
  const view = viewAtAxis(context, x);
  const labels = bindLabels(labelTensor, view.outer * view.inner, labelRules(context));
  const quads = quadCount(elementCount(x.dims));
  return {
    element: 'vec4f',
    termDims: x.dims,
    countPositives: () => countPositives(context, labels, view.channels),
    reads: { x: asQuads(x), labels: labels.binding },
    sizes: { quads, channels: view.channels, inner: view.inner },
    floats: { alpha: attribute(context, 'alpha', 'float'), gamma: attribute(context, 'gamma', 'float') },
    helpers: [...labels.helpers, channelFinder(view), positionFinder(view)],
    main: /* wgsl */ `
      for (var i = thread; i < p.quads; i += threads) {
        let positions = positions_of(i);
        let label = ${gather('positions', (position) => `label_at(${position})`)};
        let positive = label == vec4i(channels_of(i)) + START;
        let z = select(-x[i], x[i], positive);

        // All from one exponential that cannot overflow: miss = sigmoid(-z), surprise = softplus(-z).
        let e = exp(-abs(z));
        let tail = log1p(e);
        let right = z >= vec4f();
        let hit = select(e, vec4(1f), right) / (1 + e);
        let miss = select(vec4(1f), e, right) / (1 + e);
        let surprise = tail + max(-z, vec4f());
        let focus = exp(-p.gamma * (tail + clamp(z, vec4f(), vec4(1e30f))));

        let weight = select(vec4(1 - p.alpha), vec4(p.alpha), positive) * focus;
        let sound = select(vec4(nan()), weight, are_known(label) & !is_nan(z));
        let ignored = are_ignored(label);
        put_term(i, select(sound * surprise, vec4f(), ignored));
        if (GRADIENT) {
          let slope = sound * (p.gamma * hit * surprise + miss);
          put_dx(i, select(upstream(i) * select(slope, -slope, positive), vec4f(), ignored));
        }
      }`,
    workgroups: workgroupsFor(quads),
  };
});
