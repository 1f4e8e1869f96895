// The same training step in jax-js. It reads the network from the ONNX file, so both sides start from the same weights.
import { defaultDevice, init, jit, lax, nn, numpy as np, tree, valueAndGrad } from '@jax-js/jax';
import { attribute } from '../../graph/attributes.js';
import type { Graph, Node } from '../../graph/model.js';
import { readModel } from '../../graph/onnx/read.js';
import { toNumbers, type TensorData } from '../../graph/tensor/tensor.js';

type Weights = Record<string, np.Array>;

/** `input` gives a new reference to an input, and `number` the value of a constant one. */
type Layer = (
  node: Node,
  input: (position: number) => np.Array,
  number: (position: number) => number,
) => np.Array[];

export interface Settings {
  learningRate: number;
  momentum: number;
}

const CLASSES = 10;

function ints(node: Node, name: string): number[] {
  return [...attribute(node, name, 'ints')!];
}

function padsOf(node: Node): [number, number][] {
  const [top, left, bottom, right] = ints(node, 'pads');
  return [
    [top, bottom],
    [left, right],
  ];
}

const batchNorm: Layer = (node, input) => {
  const column = (x: np.Array): np.Array => x.reshape([1, -1, 1, 1]);
  const mean = input(0).mean([0, 2, 3]);
  const centred = input(0).sub(column(mean.ref));
  const variance = np.square(centred.ref).mean([0, 2, 3]);
  const gain = input(1).div(np.sqrt(variance.ref.add(attribute(node, 'epsilon', 'float', 1e-5))));
  const momentum = attribute(node, 'momentum', 'float', 0.9);
  const running = [mean, variance].map((now, i) =>
    input(3 + i)
      .mul(momentum)
      .add(lax.stopGradient(now).mul(1 - momentum)),
  );
  return [centred.mul(column(gain)).add(column(input(2))), ...running];
};

const LAYERS: Record<string, Layer> = {
  Add: (_, input) => [input(0).add(input(1))],
  BatchNormalization: batchNorm,
  Clip: (_, input, number) => [np.clip(input(0), number(1), number(2))],
  Conv: (node, input) => [
    lax.convGeneralDilated(input(0), input(1), ints(node, 'strides'), padsOf(node), {
      featureGroupCount: attribute(node, 'group', 'int', 1),
    }),
  ],
  Dropout: (_, input) => [input(0)],
  Flatten: (_, input) => [input(0)],
  Gemm: (_, input) => [np.matmul(input(0), input(1).transpose()).add(input(2))],
  GlobalAveragePool: (_, input) => [input(0).mean([2, 3])],
  Identity: (_, input) => [input(0)],
  // It follows a Relu, so zeros pad it rightly.
  MaxPool: (node, input) => [
    lax.reduceWindow(
      np.pad(input(0), [[0, 0], [0, 0], ...padsOf(node)]),
      (window) => np.max(window),
      ints(node, 'kernel_shape'),
      ints(node, 'strides'),
    ),
  ],
  Relu: (_, input) => [nn.relu(input(0))],
};

/** The logits, and the next running statistics by their names. */
function forward({ nodes, outputs }: Graph, given: Weights): [np.Array, Weights] {
  const tensors = new Map(Object.entries(given));
  const constants = new Map<string, number>();
  const statistics: Weights = {};
  for (const node of nodes) {
    if (node.opType === 'Constant')
      constants.set(node.outputs[0], toNumbers(attribute(node, 'value', 'tensor')!)[0]);
    else {
      const [y, ...running] = LAYERS[node.opType](
        node,
        (i) => tensors.get(node.inputs[i])!.ref,
        (i) => constants.get(node.inputs[i])!,
      );
      tensors.set(node.outputs[0], y);
      running.forEach((next, i) => (statistics[node.inputs[3 + i]] = next));
    }
  }
  const logits = tensors.get(outputs[0].name)!.ref;
  tree.dispose([...tensors.values()]);
  return [logits, statistics];
}

/** The exporter writes equal weights once, with copies. Each copy is a weight of its own. */
function withOwnWeights(graph: Graph): Graph {
  const nodes = graph.nodes.filter(({ opType, inputs, outputs }) => {
    const source = opType === 'Identity' && graph.initializers.get(inputs[0]);
    if (source) graph.initializers.set(outputs[0], source);
    return !source;
  });
  return { ...graph, nodes };
}

/** Gives a function that takes one step, with the whole of it under `jit`, and reads the loss back. */
export async function peerStep(
  model: Uint8Array,
  { image, labels }: Record<string, TensorData>,
  { learningRate, momentum }: Settings,
): Promise<() => Promise<number>> {
  await init('webgpu');
  defaultDevice('webgpu');
  const graph = withOwnWeights(readModel(model).graph);
  const upload = ({ data, dims }: TensorData): np.Array =>
    np.array(data as Float32Array<ArrayBuffer>, { shape: [...dims] });
  const named = (wanted: boolean): Weights =>
    Object.fromEntries(
      [...graph.initializers]
        .filter(([name]) => /running_/.test(name) === wanted)
        .map(([name, tensor]) => [name, upload(tensor)]),
    );
  const mapped = (weights: Weights, change: (name: string) => np.Array): Weights =>
    Object.fromEntries(Object.keys(weights).map((name) => [name, change(name)]));

  const lossOf = (weights: Weights, statistics: Weights, x: np.Array, y: np.Array): [np.Array, Weights] => {
    const [logits, next] = forward(graph, { ...weights, ...statistics, image: x });
    return [nn.logSoftmax(logits).mul(nn.oneHot(y, CLASSES)).sum().div(-image.dims[0]), next];
  };
  const step = jit((weights: Weights, history: Weights, statistics: Weights, x: np.Array, y: np.Array) => {
    const [[loss, next], gradients] = valueAndGrad(lossOf, { hasAux: true })(
      tree.ref(weights),
      statistics,
      x,
      y,
    );
    const changes = mapped(weights, (name) =>
      history[name].mul(momentum).add(gradients[name].mul(learningRate)),
    );
    return { loss, state: [mapped(weights, (name) => weights[name].sub(changes[name].ref)), changes, next] };
  });

  const trained = named(false);
  let state = [trained, mapped(trained, (name) => np.zerosLike(trained[name].ref)), named(true)];
  const classes = Int32Array.from(toNumbers(labels));
  return async () => {
    const result = step(state[0], state[1], state[2], upload(image), np.array(classes));
    state = result.state;
    return (await result.loss.jsAsync()) as number;
  };
}
