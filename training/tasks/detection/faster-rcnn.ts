// py-faster-rcnn's test nets. They end in regions with their scores and deltas, and are known by those.
import { builderFor } from '../../../custom-ops/definitions/index.js';
import { regionDetections } from '../../../data/detection/faster-rcnn.js';
import { imageInfoOf, scalesOf, type Framing } from '../../../data/detection/framing.js';
import { rowsOf } from '../../../data/metrics/classes.js';
import { pictureInputOf } from '../../../data/pictures/preprocessing.js';
import { CLASSES, fasterRcnnPictures } from '../../../graph/metadata/pictures.js';
import type { Model, Value } from '../../../graph/model.js';
import { InputError } from '../../../graph/errors.js';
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
  if (!info || graph.inputs.length !== 2 || !graph.nodes.some(({ opType }) => opType === 'NonMaxSuppression'))
    return undefined;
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

export function fasterRcnnReader(model: Model, net: FasterRcnn): Reader {
  const framing = framingOf(model);
  return {
    ...framedPictures(framing, (batch) => ({ [net.imageInfo]: imageInfoOf(framing, batch, INFO_COLUMNS) })),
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
