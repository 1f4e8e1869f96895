// Classifiers built with DragonGraph. Their weights have the names that PyTorch gives them in architectures.py.
import { convert } from '../../converters/convert.js';
import { DragonGraph } from '../../converters/dragon-graph/dragon-graph.js';
import { elementCount } from '../../graph/tensor/tensor.js';
import { floats } from './data.js';

/** The layers take and give a tensor's name with its number of channels. */
type Features = readonly [name: string, channels: number];

class Layers {
  private seed = 0;

  constructor(private readonly graph: DragonGraph) {}

  conv(
    [x, channels]: Features,
    name: string,
    numOutput: number,
    kernelShape: number,
    strides: number = 1,
  ): Features {
    const filter = this.weight(`${name}.weight`, [numOutput, channels, kernelShape, kernelShape]);
    return [
      this.graph.conv2d([x, filter], { numOutput, kernelShape, strides, pads: kernelShape >> 1 }),
      numOutput,
    ];
  }

  norm([x, numFeatures]: Features, name: string): Features {
    return [this.graph.syncBatchNorm(x, { numFeatures, name }), numFeatures];
  }

  relu([x, channels]: Features): Features {
    return [this.graph.relu(x), channels];
  }

  maxPool([x, channels]: Features, kernelShape: number, pads: number): Features {
    return [this.graph.pool2d(x, { kernelShape, pads, strides: 2, ceilMode: false }), channels];
  }

  linear(x: string, size: number, numOutput: number): string {
    const [weight, bias] = [this.weight('fc.weight', [numOutput, size]), this.weight('fc.bias', [numOutput])];
    return this.graph.fullyConnected([x, weight, bias], { numOutput, name: 'logits' });
  }

  private weight(name: string, dims: number[]): string {
    const deviation = Math.sqrt(1 / elementCount(dims.slice(1)));
    return this.graph.weight(
      name,
      floats(++this.seed, dims, (random) => random.normal(0, deviation)),
    );
  }
}

export interface Network {
  /** Of one image. */
  dims: number[];
  classes: number;
  logits(graph: DragonGraph, image: string): string;
}

export const SMALL_CNN: Network = {
  dims: [1, 28, 28],
  classes: 10,
  logits(graph, image) {
    const layers = new Layers(graph);
    const stage = (x: Features, index: number, channels: number): Features =>
      layers.maxPool(
        layers.relu(layers.norm(layers.conv(x, `conv${index}`, channels, 3), `bn${index}`)),
        2,
        0,
      );
    const [features] = stage(stage([image, 1], 1, 32), 2, 64);
    return layers.linear(features, 64 * 7 * 7, this.classes);
  },
};

function residualBlock(
  graph: DragonGraph,
  layers: Layers,
  x: Features,
  name: string,
  channels: number,
): Features {
  const strides = channels / x[1];
  const first = layers.relu(
    layers.norm(layers.conv(x, `${name}.conv1`, channels, 3, strides), `${name}.bn1`),
  );
  const [second] = layers.norm(layers.conv(first, `${name}.conv2`, channels, 3), `${name}.bn2`);
  const [shortcut] =
    strides === 1
      ? x
      : layers.norm(layers.conv(x, `${name}.downsample.0`, channels, 1, strides), `${name}.downsample.1`);
  return layers.relu([graph.add(second, shortcut), channels]);
}

export const RESNET_18: Network = {
  dims: [3, 224, 224],
  classes: 1000,
  logits(graph, image) {
    const layers = new Layers(graph);
    let x = layers.maxPool(layers.relu(layers.norm(layers.conv([image, 3], 'conv1', 64, 7, 2), 'bn1')), 3, 1);
    for (const stage of [1, 2, 3, 4]) {
      for (const block of [0, 1]) x = residualBlock(graph, layers, x, `layer${stage}.${block}`, 32 << stage);
    }
    return layers.linear(graph.pool2d(x[0], { mode: 'AVG', globalPooling: true }), 512, this.classes);
  },
};

/** The batch size is open. In the train phase the model takes `labels` too, and its loss is the cross entropy. */
export function convertNetwork(
  network: Network,
  phase: 'train' | 'test',
): { model: Uint8Array; graph: DragonGraph } {
  const graph = new DragonGraph('classifier', { phase });
  const logits = network.logits(
    graph,
    graph.input('image', { type: 'float32', dims: ['N', ...network.dims] }),
  );
  if (phase === 'test') graph.output(logits);
  else
    graph.loss(
      graph.sparseSoftmaxCrossEntropy([logits, graph.input('labels', { type: 'int64', dims: ['N'] })]),
    );
  return { model: convert(graph).model, graph };
}
