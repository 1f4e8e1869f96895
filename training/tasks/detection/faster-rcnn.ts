// py-faster-rcnn's nets. A test net ends in regions with their scores and deltas, and is known by those.
import { builderFor } from '../../../custom-ops/definitions/index.js';
import { AnchorGrid } from '../../../custom-ops/layers/detection/anchors.js';
import {
  FASTER_RCNN_LIMITS,
  fromOneMap,
  pixelProposals,
  type ProposalLimits,
} from '../../../custom-ops/layers/detection/pixel-proposals.js';
import { candidateRows, rowsWhere } from '../../../custom-ops/layers/detection/selection.js';
import { regionDetections } from '../../../data/detection/faster-rcnn.js';
import { imageInfoOf, scalesOf, type Framing } from '../../../data/detection/framing.js';
import type { DetectorInput } from '../../../data/detection/loader.js';
import { rowsOf } from '../../../data/metrics/classes.js';
import { pictureInputOf } from '../../../data/pictures/preprocessing.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import { prune, renameTensors, traceBack } from '../../../graph/edit.js';
import { DETECTOR_TRAINING, type CaffeRcnnTraining } from '../../../graph/metadata/detector-training.js';
import { CLASSES, fasterRcnnPictures } from '../../../graph/metadata/pictures.js';
import type { Model, Value } from '../../../graph/model.js';
import { InputError } from '../../../graph/errors.js';
import { fedInputs } from '../parts/network.js';
import type { Reader } from '../parts/prediction.js';
import { FOR_BOXES, framedPictures } from './readers.js';

/** The names of its tensors. */
export interface FasterRcnn {
  imageInfo: string;
  rois: string;
  scores: string;
  deltas: string;
  /** Without the background. */
  classes: number;
}

const INFO_COLUMNS = 3;
const NMS = 0.3;
/** What its nets declare, and its scripts never feed. */
const DECLARED_SIZE = '224,224';

function widthOf({ dims }: Value): unknown {
  return dims?.length === 2 ? dims[1] : undefined;
}

export function fasterRcnnOf({ graph }: Model): FasterRcnn | undefined {
  const info = graph.inputs.find((input) => widthOf(input) === INFO_COLUMNS);
  if (!info || !graph.nodes.some(({ opType }) => opType === 'NonMaxSuppression')) return undefined;
  const outputs = graph.outputs.map(({ name }) => name);
  if (fedInputs(graph, outputs).length !== 2) return undefined;
  const g = builderFor(graph);
  const scores = graph.outputs.find(
    (output) => g.originOf(output)?.opType === 'Softmax' && typeof widthOf(output) === 'number',
  );
  const columns = Number(scores && widthOf(scores));
  const withWidth = (...widths: number[]): Value | undefined =>
    graph.outputs.find((output) => output !== scores && widths.includes(widthOf(output) as number));
  const [rois, deltas] = [withWidth(5), withWidth(4 * columns, 8)];
  return (
    scores &&
    rois &&
    deltas && {
      imageInfo: info.name,
      rois: rois.name,
      scores: scores.name,
      deltas: deltas.name,
      classes: columns - 1,
    }
  );
}

/** What its proposal layer gives within these limits. */
export function proposalsOf(
  g: GraphBuilder,
  { anchors: level, rpn }: CaffeRcnnTraining,
  limits: ProposalLimits,
): ReturnType<typeof pixelProposals> {
  const [scores, deltas] = [rpn.scores, rpn.deltas].map((name) => g.stopGradient(g.value(name)));
  const anchors = new AnchorGrid(g, [level], g.shape(scores, 2));
  const head = { anchors, imageInfo: g.value(rpn.imageInfo), ...fromOneMap(g, anchors, scores, deltas) };
  return pixelProposals(g, head, limits);
}

/** Makes a test net of a train net, whose regions and targets are inputs. */
export function closeTrainNet(model: Model, { fed, ...training }: CaffeRcnnTraining): void {
  const { graph } = model;
  const { imageInfo } = training.rpn;
  graph.inputs = [
    ...graph.inputs.filter(({ name }) => name !== imageInfo),
    { name: imageInfo, type: 'float32', dims: [null, INFO_COLUMNS] },
  ];
  graph.outputs = [];
  const g = builderFor(graph);
  const rois = g.scope('proposal', () => {
    const { boxes, kept } = proposalsOf(g, training, FASTER_RCNN_LIMITS);
    return g.assume(rowsWhere(g, candidateRows(g, [boxes]), g.reshape(kept, [-1])), [null, 5]);
  });
  const scores = g.op('Softmax', [g.value(fed!.logits)], { axis: 1 }, { name: 'cls_prob' });
  for (const output of [rois, scores, g.value(fed!.deltas)]) g.output(output);
  graph.nodes = [...new Set([...traceBack(graph, [rois.name]).nodes, ...graph.nodes])];
  graph.inputs = graph.inputs.filter(({ name }) => name !== training.rois);
  renameTensors(graph, new Map([[rois.name, training.rois]]));
  prune(graph, { inputs: true });
  DETECTOR_TRAINING.write(model, training);
}

/** That project's lists of classes begin with the background. */
export function dropBackgroundName(model: Model, { classes }: FasterRcnn): void {
  const names = CLASSES.read(model)?.names;
  if (!names || names.length === classes) return;
  if (names.length !== classes + 1)
    throw new InputError(
      `The detector has ${classes} classes and its background, and was given ${names.length} names.`,
    );
  CLASSES.write(model, { names: names.slice(1) });
}

/** The first release recorded nothing of how these nets take pictures. */
function framingOf(model: Model): Framing {
  const stated = pictureInputOf(model);
  if (stated.multiple) return { pictures: stated };
  const usual = fasterRcnnPictures(stated.scale);
  const own = {
    ...(stated.mean.length > 0 && { mean: stated.mean }),
    ...(stated.size?.join() !== DECLARED_SIZE && { size: stated.size }),
  };
  return { pictures: { ...stated, ...usual, ...own } };
}

export function fasterRcnnInput(model: Model, net: FasterRcnn): DetectorInput {
  const framing = framingOf(model);
  return {
    ...framing,
    describe: (batch) => ({ [net.imageInfo]: imageInfoOf(framing, batch, INFO_COLUMNS) }),
  };
}

export function fasterRcnnReader(model: Model, net: FasterRcnn): Reader {
  const framing = fasterRcnnInput(model, net);
  return {
    ...framedPictures(framing),
    outputs: [net.rois, net.scores, net.deltas],
    defaults: { ...FOR_BOXES, nms: NMS },
    async read(outputs, pictures, choice) {
      const [rois, scores, deltas] = [net.rois, net.scores, net.deltas].map((name) =>
        rowsOf(outputs[name], 1),
      );
      const sizes = await Promise.all(pictures.map((picture) => picture.size()));
      return sizes.map((size, image) => {
        const regions = rois.flatMap(([owner, ...box], row) =>
          owner === image ? { box, scores: scores[row], deltas: deltas[row] } : [],
        );
        return regionDetections(regions, { ...size, scale: scalesOf(framing, size)[0] }, choice);
      });
    },
  };
}
