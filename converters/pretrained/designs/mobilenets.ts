// A MobileNet's kernels, strides and activations follow from its kind. Its widths and depths are read from its tensors.
import {
  mobilenet,
  V2,
  V3_LARGE,
  V3_SMALL,
  type Design as Layout,
} from '../../readers/seetadet/parts/backbones/mobilenet.js';
import { countModules, type Design, type Shapes } from './design.js';

/** The names of a convolution and of its norm. */
type Pair = readonly [conv: string, norm: string];

interface BlockNames {
  expand?: Pair;
  depthwise: Pair;
  squeeze: readonly [string, string];
  project: Pair;
}

/** How a library names the modules of one kind of MobileNet. */
interface Naming extends Pick<Design, 'head' | 'lookalikes'>, Pick<Layout, 'epsilon'> {
  first: Pair;
  /** By stage. Only the very first block does not expand. */
  blocks: BlockNames[][];
  last: Pair;
}

const KINDS = {
  mobilenet_v2: { name: 'MobileNetV2', layout: V2 },
  mobilenet_v3_large: { name: 'MobileNetV3-Large', layout: V3_LARGE },
  mobilenet_v3_small: { name: 'MobileNetV3-Small', layout: V3_SMALL },
};

type Kind = keyof typeof KINDS;

function timm(shapes: Shapes): [Kind, Naming] {
  const kind = shapes('blocks.5.0.conv.weight')
    ? 'mobilenet_v3_small'
    : shapes('blocks.6.0.conv.weight')
      ? 'mobilenet_v3_large'
      : 'mobilenet_v2';
  const { stages } = KINDS[kind].layout;
  const block = (stage: number, index: number): BlockNames => {
    const pair = (a: string, b: string): Pair => [
      `blocks.${stage}.${index}.${a}`,
      `blocks.${stage}.${index}.${b}`,
    ];
    const squeeze = pair('se.conv_reduce', 'se.conv_expand');
    return stage === 0
      ? { depthwise: pair('conv_dw', 'bn1'), squeeze, project: pair('conv_pw', 'bn2') }
      : {
          expand: pair('conv_pw', 'bn1'),
          depthwise: pair('conv_dw', 'bn2'),
          squeeze,
          project: pair('conv_pwl', 'bn3'),
        };
  };
  const blocks = stages.map((_, stage) =>
    Array.from(
      { length: countModules((index) => shapes(`blocks.${stage}.${index}.conv_dw.weight`)) },
      (_, index) => block(stage, index),
    ),
  );
  const [first, end] = [['conv_stem', 'bn1'] as const, `blocks.${stages.length}.0`];
  if (kind === 'mobilenet_v2')
    return [kind, { first, blocks, last: ['conv_head', 'bn2'], head: { logits: 'classifier' } }];
  const head = { hidden: 'conv_head', logits: 'classifier' };
  return [kind, { first, blocks, last: [`${end}.conv`, `${end}.bn1`], head, lookalikes: 'tf_mobilenetv3' }];
}

function torchvision(shapes: Shapes): [Kind, Naming] {
  const isV2 = shapes('features.1.conv.0.0.weight');
  const kind = isV2
    ? 'mobilenet_v2'
    : shapes('features.1.block.1.fc1.weight')
      ? 'mobilenet_v3_small'
      : 'mobilenet_v3_large';
  const numbered = (at: string): Pair => [`${at}.0`, `${at}.1`];
  let feature = 0;
  const blocks = KINDS[kind].layout.stages.map(({ expanded, squeezes }) =>
    expanded.map((): BlockNames => {
      const at = `features.${++feature}.${isV2 ? 'conv' : 'block'}`;
      const spatial = feature > 1 ? 1 : 0;
      const projecting = spatial + (squeezes ? 2 : 1);
      return {
        expand: feature > 1 ? numbered(`${at}.0`) : undefined,
        depthwise: numbered(`${at}.${spatial}`),
        squeeze: [`${at}.${spatial + 1}.fc1`, `${at}.${spatial + 1}.fc2`],
        project: isV2 ? [`${at}.${projecting}`, `${at}.${projecting + 1}`] : numbered(`${at}.${projecting}`),
      };
    }),
  );
  const common = { first: numbered('features.0'), blocks, last: numbered(`features.${feature + 1}`) };
  return isV2
    ? [kind, { ...common, head: { logits: 'classifier.1' } }]
    : [kind, { ...common, head: { hidden: 'classifier.0', logits: 'classifier.3' }, epsilon: 1e-3 }];
}

function modulesOf({ first, blocks, last }: Naming): Map<string, string> {
  const modules = new Map<string, string>();
  const add = (at: string, pair?: Pair): void => pair?.forEach((name, i) => modules.set(`${at}.${i}`, name));
  add('conv1', first);
  add('conv2', last);
  blocks.forEach((stage, layer) =>
    stage.forEach(({ expand, depthwise, squeeze, project }, index) => {
      const at = `layer${layer + 1}.${index}`;
      [expand, depthwise, project].forEach((pair, i) => add(`${at}.conv${i + 1}`, pair));
      squeeze.forEach((name, i) => modules.set(`${at}.se.conv${i + 1}`, name));
    }),
  );
  return modules;
}

export function mobilenetIn(shapes: Shapes): Design | undefined {
  const isTorchvision = shapes('features.1.conv.0.0.weight') ?? shapes('features.1.block.0.0.weight');
  if (!isTorchvision && !shapes('blocks.0.0.conv_dw.weight')) return undefined;
  const [type, naming] = isTorchvision ? torchvision(shapes) : timm(shapes);
  const { name, layout } = KINDS[type];
  const { first, blocks, last, epsilon, head, lookalikes } = naming;
  const widthOf = ([conv]: Pair): number => shapes(`${conv}.weight`)?.[0] || 1;
  const stages = layout.stages.map((stage, i) => ({
    ...stage,
    channels: widthOf(blocks[i][0].project),
    expanded: blocks[i].map(({ depthwise }) => widthOf(depthwise)),
  }));
  const backbone = mobilenet({ ...layout, first: widthOf(first), last: widthOf(last), stages, epsilon });
  return { name, type, backbone, modules: modulesOf(naming), head, lookalikes };
}
