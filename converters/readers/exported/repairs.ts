import { attribute, toAttributes, type AttributeInputs } from '../../../graph/attributes.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Node } from '../../../graph/model.js';
import type { Export } from './export.js';

/** Mends a node in place. It gives an opset where the node is written for another than the file's. */
type Repair = (node: Node, context: Export, g: GraphBuilder) => number | void;

const LAST_WITH_AXES_ATTRIBUTE = 12;
const LAST_WITH_RATIO_ATTRIBUTE = 11;
const FIRST_WITH_OPTIONAL_ROI = 13;

function change(node: Node, changes: AttributeInputs): void {
  node.attributes = toAttributes({ ...node.attributes, ...changes });
}

function olderIfItHas(name: string, opset: number): Repair {
  return (node) => (node.attributes[name] ? opset : undefined);
}

/** Dragon's nearest neighbour has no half-pixel shift. Its linear mode has one only in 2024. */
function resize(node: Node, { guess }: Export): number | void {
  const mode = attribute(node, 'mode', 'string', 'nearest');
  const doubt = "the export lost 'align_corners', which is taken to be off";
  const guessed = (): string | undefined =>
    mode === 'linear' && guess('Resize', { align_corners: 0 }, doubt, { align_corners: 1 }).align_corners
      ? 'align_corners'
      : undefined;
  const stated = attribute(node, 'coordinate_transformation_mode', 'string') ?? guessed();
  const unshifted = mode !== 'linear' && stated !== 'align_corners';
  change(node, {
    mode: mode === 'bilinear' ? 'linear' : mode,
    coordinate_transformation_mode: unshifted ? 'asymmetric' : (stated ?? 'half_pixel'),
    nearest_mode: 'floor',
  });
  const [x, ...others] = node.inputs;
  node.opType = 'Resize';
  node.inputs = others.length === 1 ? [x, '', ...others] : [x, '', ...others.slice(1)];
  return FIRST_WITH_OPTIONAL_ROI;
}

/** The exporter wrote the fill value as float64, whatever the data. */
function pad(node: Node, _context: Export, g: GraphBuilder): void {
  const [x, , value] = node.inputs;
  if (value) node.inputs[2] = g.cast(g.value(value), g.value(x).type).name;
}

/** Where Dragon's exporters wrote a standard node that is invalid, or computes something else. */
export const REPAIRS = new Map<string, Repair>([
  ['BatchNormalization', (node) => change(node, { spatial: undefined })],
  ['Dropout', olderIfItHas('ratio', LAST_WITH_RATIO_ATTRIBUTE)],
  ['ReduceSum', olderIfItHas('axes', LAST_WITH_AXES_ATTRIBUTE)],
  ['Squeeze', olderIfItHas('axes', LAST_WITH_AXES_ATTRIBUTE)],
  ['Unsqueeze', olderIfItHas('axes', LAST_WITH_AXES_ATTRIBUTE)],
  ['Resize', resize],
  ['Upsample', resize],
  ['Split', olderIfItHas('split', LAST_WITH_AXES_ATTRIBUTE)],
  ['Pad', pad],
]);
