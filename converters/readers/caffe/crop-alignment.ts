import { describeOperator } from '../../lowerings/lower-operator.js';
import type { Operator } from '../../network/operator.js';

/** Along one axis, position `p` of the net's input lies at `scale * p + shift` in a blob. */
interface Mapping {
  scale: number;
  shift: number;
}

const IDENTITY = [0, 1].map((): Mapping => ({ scale: 1, shift: 0 }));

/** These move a picture in ways that are not followed. */
const UNTRACKED = /^(Interp|Unpool|Reorg|Reshape|Permute|CropCenter|\w+Resize)$/;

function mappingAfter({ type, args }: Operator, { scale, shift }: Mapping, axis: number): Mapping {
  const along = (name: string, fallback: number): number => {
    const values = [args.get(name) ?? fallback].flat();
    return Number(values[axis] ?? values[0]);
  };
  const [stride, pad] = [along('strides', 1), along('pads', 0)];
  const centre = (along('dilations', 1) * (along('kernel_shape', 1) - 1)) / 2;
  if (type === 'Deconvolution') return { scale: scale * stride, shift: shift * stride + centre - pad };
  return { scale: scale / stride, shift: (shift + pad - centre) / stride - along('offset', 0) };
}

/** HED's fork lines up the two bottoms of a Crop with no `crop_param`, where BVLC Caffe takes the corner. */
export function cropWarnings(operators: readonly Operator[]): string[] {
  const mappings = new Map<string, Mapping[] | undefined>();
  const mappingOf = (tensor: string): Mapping[] | undefined =>
    mappings.has(tensor) ? mappings.get(tensor) : IDENTITY;
  const warnings: string[] = [];
  for (const operator of operators) {
    const [own, like] = operator.inputs.slice(0, 2).map(mappingOf);
    const isBareCrop = operator.type === 'Crop' && operator.args.size === 0;
    if (isBareCrop && own && like && own.every(({ scale }, axis) => scale === like[axis].scale)) {
      const offsets = own.map(({ shift }, axis) => Math.round(shift - like[axis].shift));
      if (offsets.some((offset) => offset > 0)) {
        warnings.push(
          `${describeOperator(operator)}: with no crop_param it cuts at offset 0, as in BVLC Caffe. ` +
            `For a net from HED's fork, which lines the bottoms up, add crop_param { offset: [${offsets.join(', ')}] }.`,
        );
      }
    }
    const tracked = UNTRACKED.test(operator.type) ? undefined : own;
    const after = tracked?.map((mapping, axis) => mappingAfter(operator, mapping, axis));
    for (const output of operator.outputs) mappings.set(output, after);
  }
  return warnings;
}
