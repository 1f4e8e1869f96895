// Finds what training and prediction need in a converted dense detector.
import { builderFor } from '../../../custom-ops/definitions/index.js';
import { decodeDense, type DecoderInputs } from '../../../custom-ops/layers/detection/decoders.js';
import { imageInfoOf } from '../../../data/detection/framing.js';
import type { DetectorInput } from '../../../data/detection/loader.js';
import { countAnchors, denseAssignment, gridOf } from '../../../data/detection/targets.js';
import { pictureInputOf, type PictureInput } from '../../../data/pictures/preprocessing.js';
import { attribute } from '../../../graph/attributes.js';
import { copyModel, prune } from '../../../graph/edit.js';
import { InputError } from '../../../graph/errors.js';
import { DECODERS, type Decoder } from '../../../graph/metadata/decoders.js';
import { IMAGE_INFO_COLUMNS } from '../../../graph/metadata/detections.js';
import type { Model } from '../../../graph/model.js';
import { tensorOf } from '../../../graph/tensor/tensor.js';
import type { TypedGraph } from '../../../graph/typed-graph.js';
import { traceBackThrough } from '../../prepare/tracing.js';

/** The decoder's rows with no threshold. */
export const CANDIDATES = 'dragon-onnx/candidates';

/** The scores before their sigmoid. */
interface Logits {
  logits: string;
  axis: number;
  /** FCOS scores by the root of the product with this one's sigmoid. */
  centerness?: string;
}

export interface DenseHead extends Logits {
  classes: number;
  decoder: Decoder;
}

/** SeetaDet's default mean. The first release did not record a traced detector's own. */
const USUAL_PADDING = [103, 116, 123];

export function denseDecoderOf(model: Model): Decoder | undefined {
  const { decoders = [] } = DECODERS.read(model) ?? {};
  const has = (name: string): boolean =>
    isInput(model, name) || model.graph.nodes.some(({ outputs }) => outputs.includes(name));
  // A file that was cut before its decoder still names it.
  return decoders.find(
    ({ type, tensors }) => type === 'dense' && isInput(model, tensors.imageInfo) && has(tensors.gridInfo),
  );
}

function isInput({ graph }: Model, name: string): boolean {
  return graph.inputs.some((input) => input.name === name);
}

function unsupported(): InputError {
  return new InputError(
    "The scores that this detector's decoder reads do not come from a sigmoid, as in RetinaNet and FCOS. " +
      'Train it on targets from an .npz file.',
  );
}

function logitsOf(g: TypedGraph, tensor: string, axis: number, isScore: boolean = true): Logits {
  const node = g.producerOf(tensor);
  const [x] = node?.inputs ?? [];
  if (node?.opType === 'Transpose')
    return logitsOf(g, x, attribute(node, 'perm', 'ints', [2, 1, 0])[axis], isScore);
  if (node?.opType === 'Identity' || node?.opType === 'Cast') return logitsOf(g, x, axis, isScore);
  if (!isScore) return { logits: tensor, axis };
  if (node?.opType === 'Sigmoid') return logitsOf(g, x, axis, false);
  const product = node?.opType === 'Sqrt' ? g.producerOf(traceBackThrough(g, x, ['Identity'])) : undefined;
  if (product?.opType !== 'Mul') throw unsupported();
  const [scores, centerness] = product.inputs.map((factor) => logitsOf(g, factor, axis));
  return { ...scores, centerness: centerness.logits };
}

/** A trace may have fixed the pyramid's sizes, though its input is open. */
function tracedSize(g: TypedGraph, { strides }: Decoder, logits: string): [number, number] | undefined {
  const dims = g.value(traceBackThrough(g, logits, ['Concat', 'Reshape', 'Identity', 'Cast'])).dims?.slice(2);
  return dims?.length === 2 && dims.every(Number.isInteger)
    ? (dims.map((cells) => (cells as number) * strides[0]) as [number, number])
    : undefined;
}

/** The least stride whose multiples give a pyramid that fits together. */
function alignmentOf(model: Model, decoder: Decoder, { input, layout }: PictureInput): number {
  const fits = (stride: number): boolean => {
    const size = { height: 9 * stride, width: 11 * stride };
    const { graph } = copyModel(model);
    const sides = layout === 'NCHW' ? 2 : 1;
    graph.inputs = graph.inputs.map((value) =>
      value.name === input
        ? { ...value, dims: value.dims?.toSpliced(sides, 2, size.height, size.width) }
        : value,
    );
    graph.outputs = [{ name: decoder.tensors.scores, type: 'float32' }];
    prune(graph);
    try {
      return (
        builderFor(graph).value(decoder.tensors.scores).dims?.[1] ===
        countAnchors(denseAssignment(decoder), size)
      );
    } catch (error) {
      if (error instanceof InputError) return false;
      throw error;
    }
  };
  return decoder.strides.find(fits) ?? Math.max(...decoder.strides);
}

/** Refuses any other model, saying what is supported. */
export function denseHeadOf(model: Model): DenseHead {
  const decoder = denseDecoderOf(model);
  const g = builderFor(model.graph);
  if (!decoder || !g.has(decoder.tensors.scores)) throw unsupported();
  const found = logitsOf(g, decoder.tensors.scores, 2);
  const classes = g.value(found.logits).dims?.[found.axis];
  if (typeof classes !== 'number') throw unsupported();
  return { ...found, classes, decoder };
}

/** How pictures must be sized and described for it. That takes several passes of shape inference. */
export function detectorOf(model: Model): DetectorInput {
  const [{ decoder, logits }, g] = [denseHeadOf(model), builderFor(model.graph)];
  const stated = pictureInputOf(model);
  const isFixed = g.value(stated.input).dims?.slice(1).every(Number.isInteger);
  const traced = isFixed ? stated.size : tracedSize(g, decoder, logits);
  const {
    multiple = traced ? 1 : alignmentOf(model, decoder, stated),
    padding = stated.type === 'uint8' && stated.channels === 'BGR' ? USUAL_PADDING : undefined,
  } = stated;
  const framing = { pictures: { ...stated, size: traced ?? stated.size, multiple, padding } };
  const { imageInfo, gridInfo } = decoder.tensors;
  // One from a config finds its grid by itself, and takes the pictures' own sizes too.
  const takesGrid = isInput(model, gridInfo);
  return {
    ...framing,
    describe(batch, size) {
      const grid = gridOf(denseAssignment(decoder), size);
      return {
        [imageInfo]: imageInfoOf(framing, batch, takesGrid ? 4 : IMAGE_INFO_COLUMNS),
        ...(takesGrid && { [gridInfo]: tensorOf('int64', [grid.length, 2], grid.flat()) }),
      };
    },
  };
}

/** Decodes a second time, so that the threshold can be chosen later. */
export function addCandidates(model: Model, decoder: Decoder): void {
  const g = builderFor(model.graph);
  const inputs = Object.entries(decoder.tensors).map(([role, name]) => [
    role,
    g.cast(g.value(name), role === 'gridInfo' ? 'int64' : 'float32'),
  ]);
  const rows = g.scope('candidates', () =>
    decodeDense(g, Object.fromEntries(inputs) as DecoderInputs, { ...decoder, scoreThreshold: 0 }),
  );
  g.op('Identity', [rows], {}, { outputs: [CANDIDATES] });
}
