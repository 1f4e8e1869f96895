import type { Tensor } from 'onnxruntime-common';
import { InputError, quote } from '../../graph/errors.js';
import type { Dim } from '../../graph/model.js';
import { formatDims, isStatic } from '../../graph/shapes/dims.js';
import { elementCount, toNumbers, type TensorData } from '../../graph/tensor/tensor.js';
import { classLabelsOf, type ClassLabels } from '../prepare/losses/class-labels.js';
import type { TrainingSpec } from '../prepare/training-spec.js';
import type { Feeds } from './feeds.js';

/** Runs the model as far as the logits, to learn their shape. */
type Probe = (logits: string, feeds: Feeds, randomState: Tensor) => Promise<readonly number[]>;

/** Reading a tensor back from a device would stall every step, so those are left to the kernels. */
function onHost(feed: Tensor | TensorData | undefined): TensorData | undefined {
  return feed && 'location' in feed && !feed.location.startsWith('cpu') ? undefined : (feed as TensorData);
}

function rangeOf({ kind, firstLabel, blank }: ClassLabels, classes: number): [number, number] {
  if (kind === 'sigmoid') return [0, classes + Math.max(firstLabel - 1, 0)];
  if (kind === 'ctc' && blank === 'first') return [1, classes - 1];
  return [0, classes - (kind === 'ctc' ? 2 : 1)];
}

/** The place of the first bad label, or -1. Losses cut off a fraction, and CTC reads a row up to its padding. */
function findBadLabel(use: ClassLabels, labels: TensorData, classes: number): number {
  const [least, most] = rangeOf(use, classes);
  const values = labels.type === 'float16' ? toNumbers(labels) : labels.data;
  const row = labels.dims.at(-1) ?? 1;
  for (let i = 0; i < values.length; i++) {
    const label = Math.trunc(Number(values[i]));
    if (use.ignored.includes(label)) {
      if (use.kind === 'ctc') i += row - 1 - (i % row);
    } else if (
      !(label >= least && label <= most) &&
      label !== use.background &&
      !(label < 0 && use.ignoresNegative)
    ) {
      return i;
    }
  }
  return -1;
}

function describeValue(input: string, tensor: TensorData, index: number): string {
  const place = tensor.dims.map(
    (size, axis) => Math.floor(index / elementCount(tensor.dims.slice(axis + 1))) % size,
  );
  return `The input ${quote(input)} holds ${toNumbers(tensor)[index]} at [${place}]`;
}

function badLabel(use: ClassLabels, labels: TensorData, index: number, classes: number): InputError {
  const [least, most] = rangeOf(use, classes);
  const ignored = use.ignored.length > 0 ? `, or be ${use.ignored.join(' or ')}` : '';
  const blank = use.blank ? `, the ${use.blank} of them the blank` : '';
  return new InputError(
    `${describeValue(use.input, labels, index)}, and a label must lie from ${least} to ${most}${ignored}: ` +
      `${quote(use.logits)} has ${classes} classes on axis ${use.axis}${blank}. ` +
      (use.kind === 'softmax' ? 'Correct the label, or have the loss ignore it.' : 'Correct the label.'),
  );
}

function checkCount(
  { logits, axis, kind }: ClassLabels,
  input: string,
  given: TensorData,
  dims: readonly Dim[],
): void {
  const wanted = kind === 'ctc' ? dims.slice(1, 2) : dims.toSpliced(axis, 1);
  if (!isStatic(wanted)) return;
  const count = kind === 'ctc' ? (given.dims[0] ?? 1) : elementCount(given.dims);
  if (count === elementCount(wanted)) return;
  const what = kind === 'ctc' ? 'sequences' : `places beside its class axis ${axis}`;
  throw new InputError(
    `The input ${quote(input)} is [${given.dims}], and needs an entry for each of the ${elementCount(wanted)} ` +
      `${what} in ${quote(logits)}, which is ${formatDims(dims)}.`,
  );
}

function checkLengths(use: ClassLabels, lengths: TensorData, dims: readonly Dim[] | undefined): void {
  if (dims) checkCount(use, use.lengths!, lengths, dims);
  const frames = typeof dims?.[0] === 'number' ? dims[0] : undefined;
  const index = toNumbers(lengths).findIndex(
    (n) => !Number.isInteger(n) || n < 0 || n > (frames ?? Infinity),
  );
  if (index < 0) return;
  throw new InputError(
    `${describeValue(use.lengths!, lengths, index)}, and a length must be a whole number from 0 to ` +
      `${frames ?? 'all'}, the frames of ${quote(use.logits)}.`,
  );
}

/** Checks class labels before a run, since a GPU cannot raise an error and onnxruntime's names no input. */
export class LabelCheck {
  private readonly uses: ClassLabels[];
  /** Where only a run tells the number of classes: what the last one told. */
  private readonly probed = new Map<ClassLabels, number>();

  constructor(
    private readonly spec: TrainingSpec,
    outputs: readonly string[],
    private readonly probe: Probe,
  ) {
    this.uses = classLabelsOf(spec.model, outputs);
  }

  get isNeeded(): boolean {
    return this.uses.length > 0;
  }

  async check(feeds: Feeds, randomState: Tensor): Promise<void> {
    for (const use of this.uses) {
      const dims = use.dims?.map((dim) => this.fedSize(dim, feeds));
      const lengths = use.lengths && onHost(feeds[use.lengths]);
      if (lengths) checkLengths(use, lengths, dims);
      const labels = onHost(feeds[use.input]);
      if (!labels) continue;
      if (dims) checkCount(use, use.input, labels, dims);

      let classes = dims?.at(use.axis);
      if (typeof classes !== 'number') {
        if (this.probed.has(use) && findBadLabel(use, labels, this.probed.get(use)!) < 0) continue;
        classes = await this.countClasses(use, feeds, randomState);
      }
      const index = findBadLabel(use, labels, classes);
      if (index >= 0) throw badLabel(use, labels, index, classes);
    }
  }

  /** A named size, as the first fed input that has it gives it. */
  private fedSize(dim: Dim, feeds: Feeds): Dim {
    if (typeof dim !== 'string') return dim;
    for (const { name, dims } of this.spec.inputs.values()) {
      if (dims?.includes(dim) && feeds[name]) return feeds[name].dims[dims.indexOf(dim)];
    }
    return dim;
  }

  private async countClasses(use: ClassLabels, feeds: Feeds, randomState: Tensor): Promise<number> {
    const dims = await this.probe(use.logits, feeds, randomState);
    const classes = dims.at(use.axis);
    if (classes === undefined) {
      throw new InputError(
        `The class axis ${use.axis} is out of range for ${quote(use.logits)}, which is [${dims}]. ` +
          `Use an axis from ${-dims.length} to ${dims.length - 1}.`,
      );
    }
    this.probed.set(use, classes);
    return classes;
  }
}
