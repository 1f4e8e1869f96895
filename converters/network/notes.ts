import { DECODERS, type Decoder, type DecoderTensors } from '../../graph/metadata/decoders.js';
import { DETECTION_OUTPUTS, DETECTIONS, type Detections } from '../../graph/metadata/detections.js';
import { PICTURES, type Preprocessing } from '../../graph/metadata/pictures.js';
import { SSD_OUTPUTS, type SsdOutputs } from '../../graph/metadata/ssd.js';
import type { Model } from '../../graph/model.js';

/** What the source says that no ONNX node keeps. It goes into the model's metadata. */
export interface Notes {
  decoders: Decoder[];
  /** The first that is about an input of the model counts. */
  pictures: Partial<Preprocessing>[];
  /** The first that is about an output of the model counts. */
  ssd: SsdOutputs[];
  detections?: Detections;
}

export function emptyNotes(): Notes {
  return { decoders: [], pictures: [], ssd: [] };
}

/** `names` has the tensors that were renamed after they were noted. */
export function writeNotes(model: Model, notes: Notes, names: ReadonlyMap<string, string> = new Map()): void {
  const decoders = notes.decoders.map((decoder) => {
    const tensors = { ...decoder.tensors };
    for (const role of Object.keys(tensors) as (keyof DecoderTensors)[])
      tensors[role] = names.get(tensors[role]) ?? tensors[role];
    return { ...decoder, tensors };
  });
  if (decoders.length > 0) DECODERS.write(model, { decoders });
  const pictures = notes.pictures.find(({ input }) =>
    model.graph.inputs.some(({ name, dims }) => name === input && (dims?.length ?? 4) === 4),
  );
  if (pictures) PICTURES.write(model, pictures);
  const ssd = notes.ssd
    .map((noted) => ({ ...noted, output: names.get(noted.output) ?? noted.output }))
    .find(({ output }) => model.graph.outputs.some(({ name }) => name === output));
  if (ssd) SSD_OUTPUTS.write(model, ssd);
  if (notes.detections && model.graph.outputs.some(({ name }) => name === DETECTION_OUTPUTS.boxes))
    DETECTIONS.write(model, notes.detections);
}
