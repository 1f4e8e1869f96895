// One folder of pictures, and the run that trains on it.
import { createModel } from '../../../convert.js';
import { MODEL_KINDS, type ModelKind } from '../../../converters/pretrained/create.js';
import { openBackbone } from '../../../converters/pretrained/hub/web-hub.js';
import { describeDataset } from '../../../data/check/describe.js';
import { hasOutlines, splitDataset, type LabelledPictures } from '../../../data/dataset.js';
import { refuse } from '../../../data/reading/findings.js';
import { checkDataset } from '../../../data/web-dataset.js';
import { InputError } from '../../../graph/errors.js';
import { range } from '../../../graph/shapes/dims.js';
import { Trainer } from '../../../training/trainer/web-trainer.js';
import { breathe } from '../dom.js';
import { previewOf } from '../found-view.js';
import type { News, Placed, RunSettings, Sample } from './messages.js';

const HELD_OUT = 0.2;
const [SHOWN_SAMPLES, SHOWN_SIDE, SHOWN_CLASSES] = [6, 320, 10];
const DEVICES = { webgpu: 'WebGPU', wasm: 'WebAssembly' };

function kindsFor(data: LabelledPictures): ModelKind[] {
  if (data.kind !== 'boxes') return ['classifier'];
  return MODEL_KINDS.filter((kind) => kind !== 'classifier' && (kind !== 'mask-rcnn' || hasOutlines(data)));
}

export class Run {
  private trainer?: Trainer;
  /** The checkpoint with the best validation. */
  private best?: Uint8Array;
  isFinished = false;

  private constructor(
    private readonly data: LabelledPictures,
    private readonly validation: LabelledPictures,
    private readonly tell: (news: News) => void,
  ) {}

  static async open(placed: readonly Placed[], tell: (news: News) => void): Promise<Run> {
    const files = placed.map(([value, file]) => Object.defineProperty(file, 'webkitRelativePath', { value }));
    const { report, datasets } = await checkDataset(files, { purpose: 'training' });
    refuse(report.errors);
    if (report.kind === 'masks' || report.kind === 'arrays')
      throw new InputError(`This page trains on classes or boxes. For ${report.kind}, use the command line.`);
    const [data, validation] = (
      datasets.length > 1 ? datasets : splitDataset(datasets[0], HELD_OUT)
    ) as LabelledPictures[];
    const run = new Run(data, validation, tell);
    tell({ type: 'opened', lines: describeDataset(report, SHOWN_CLASSES), kinds: kindsFor(data) });
    await run.reset();
    return run;
  }

  get steps(): number {
    return this.trainer?.steps ?? 0;
  }

  async reset(): Promise<void> {
    const { data, validation } = this;
    await this.release();
    await this.showSamples();
    this.say(
      `Ready to train on ${data.samples.length} pictures. Another ${validation.samples.length} are held out to measure it.`,
    );
  }

  /** Goes on where it was paused. */
  async train(settings: RunSettings, signal: AbortSignal): Promise<void> {
    // Until a step is taken, the settings may change.
    if (this.steps === 0) await this.release();
    const trainer = (this.trainer ??= await this.start(settings));
    const first = trainer.steps;
    let started: number | undefined;
    this.say(`Training on ${DEVICES[settings.device]}.`);
    const { stopped } = await trainer.fit(this.data, {
      validation: this.validation,
      epochs: settings.epochs,
      signal,
      onNote: (text) => this.tell({ type: 'note', text }),
      onStep: ({ step, totalSteps, meanLoss, losses }) => {
        // The first step also builds the sessions, and says little of the others.
        const elapsed = (performance.now() - (started ??= performance.now())) / 1000;
        const secondsLeft =
          step > first + 1 ? (elapsed / (step - first - 1)) * (totalSteps - step) : undefined;
        this.tell({ type: 'step', step, totalSteps, meanLoss, losses, secondsLeft });
        return breathe();
      },
      onValidation: async ({ metric, value, checkpoint }) => {
        if (!checkpoint) return;
        this.best = checkpoint;
        this.tell({ type: 'best', metric, value });
        await this.showSamples();
      },
    });
    this.isFinished = !stopped;
    const kept = this.best ? ' “Save ONNX” gives the weights that did best on the held-out pictures.' : '';
    this.say(
      `${stopped ? 'Paused' : 'Finished'} at step ${trainer.steps} on ${DEVICES[settings.device]}.${kept}`,
    );
  }

  async save(): Promise<void> {
    this.tell({ type: 'saved', model: await this.trainer!.export({ checkpoint: this.best }) });
  }

  private async release(): Promise<void> {
    const { trainer } = this;
    [this.trainer, this.best, this.isFinished] = [undefined, undefined, false];
    await trainer?.release();
  }

  private async start({ kind, backbone: source, side, device }: RunSettings): Promise<Trainer> {
    this.say('Fetching the pretrained weights…');
    const backbone = await openBackbone(source, {
      onProgress: ({ loaded, total }) =>
        this.say(
          `Downloading the pretrained weights, once: ${Math.round(loaded / 1e6)}${total ? ` of ${Math.round(total / 1e6)}` : ''} MB`,
          total && loaded / total,
        ),
    });
    this.say('Making the model…', 0);
    const pictures = kind === 'classifier' ? { size: [side, side] as const } : { resize: side };
    const { model, report } = createModel(kind, { backbone, pictures, classes: this.data.classes });
    const trainer = await Trainer.create(model, { data: this.data, device });
    for (const text of [...report.warnings, ...trainer.notes]) this.tell({ type: 'note', text });
    return trainer;
  }

  private async showSamples(): Promise<void> {
    const { samples, classes } = this.validation;
    const count = Math.min(samples.length, SHOWN_SAMPLES);
    const shown: Sample[] = [];
    for (const place of range(0, count)) {
      const sample = samples.at(Math.floor(((place + 0.5) * samples.length) / count))!;
      const [found] = (await this.trainer?.predict([sample.picture])) ?? [[]];
      const truth = 'label' in sample ? classes[sample.label] : undefined;
      shown.push({ ...(await previewOf(sample.picture, found, SHOWN_SIDE)), truth });
    }
    this.tell({ type: 'samples', samples: shown });
  }

  private say(text: string, share?: number): void {
    this.tell({ type: 'status', text, share });
  }
}
