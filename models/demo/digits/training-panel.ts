import type { DetectionDataset } from '../../../browser.js';
import type { WebDevice } from '../../../custom-ops/web/index.js';
import { messageOf } from '../../../graph/errors.js';
import type { StepResult } from '../../../training/trainer/trainer.js';
import { Trainer } from '../../../training/trainer/web-trainer.js';
import type { DigitSets } from '../../digit-detector/digits.js';
import {
  convertDetector,
  FIT_OPTIONS,
  judgeScenes,
  optimizerFor,
  trainingScenes,
  unseenScenes,
} from '../../digit-detector/recipe.js';
import { fetchDetector, fetchDigits } from '../detector-files.js';
import { chooseDevice } from '../device.js';
import { breathe, byId, saveFile, showMessage } from '../dom.js';
import { TrainingView } from './training-view.js';

const USUAL_STEPS = 600;
const TEST_SCENES = 48;
const STEPS_PER_TEST = 20;
const MILLISECONDS_PER_UPDATE = 150;

const DEVICE_NOTES: Record<WebDevice, string> = {
  webgpu: 'on WebGPU: the weights stay on the GPU, and a step reads back only its losses',
  wasm: 'on WebAssembly, where the custom ops run as their ONNX functions',
};

const [train, reset, save] = ['train', 'reset', 'export'].map((id) => byId<HTMLButtonElement>(id));
const deviceChoice = byId<HTMLSelectElement>('device');
const status = byId('train-status');

class TrainingPanel {
  private readonly scenes: DetectionDataset;
  private readonly view: TrainingView;
  private trainer?: Trainer;
  private running?: Promise<void>;
  private pause = new AbortController();

  constructor(
    private readonly model: Uint8Array,
    private readonly digits: DigitSets,
    private readonly steps: number,
  ) {
    this.scenes = unseenScenes(digits, TEST_SCENES);
    this.view = new TrainingView(this.scenes, steps);
    this.showControls();
    showMessage(status, `Ready to train for ${steps} steps.`);
  }

  toggle(): void {
    if (this.running) this.pause.abort();
    else this.pause = new AbortController();
    this.running ??= this.train()
      .catch(showFailure)
      .finally(() => {
        this.running = undefined;
        this.showControls();
      });
    this.showControls();
  }

  async reset(): Promise<void> {
    this.pause.abort();
    await this.running;
    const { trainer } = this;
    this.trainer = undefined;
    this.view.clear();
    this.showControls();
    showMessage(status, `Ready to train for ${this.steps} steps.`);
    await trainer?.release();
  }

  async save(): Promise<void> {
    saveFile('digit-detector.onnx', await this.trainer!.export());
  }

  private async train(): Promise<void> {
    const device = deviceChoice.value as WebDevice;
    showMessage(status, 'Loading onnxruntime…');
    const data = trainingScenes(this.digits, this.steps);
    const trainer = (this.trainer ??= await Trainer.create(this.model, {
      data,
      device,
      optimizer: optimizerFor(this.steps),
    }));
    this.showControls();
    showMessage(status, `Training ${DEVICE_NOTES[device]}.`);
    await trainer.fit(data, {
      ...FIT_OPTIONS,
      steps: this.steps,
      signal: this.pause.signal,
      onStep: this.watcher(trainer),
    });
    const verb = trainer.steps < this.steps ? 'Paused at' : 'Finished at';
    showMessage(status, `${verb} step ${trainer.steps} ${DEVICE_NOTES[device]}.`);
  }

  /** Shows the steps a few at a time, since drawing costs as much as a step. */
  private watcher(trainer: Trainer): (result: StepResult) => Promise<void> {
    let [taken, started] = [[] as StepResult[], performance.now()];
    return async (result) => {
      taken.push(result);
      const isTested =
        result.step % STEPS_PER_TEST === 0 || result.step === this.steps || this.pause.signal.aborted;
      const elapsed = performance.now() - started;
      if (!isTested && elapsed < MILLISECONDS_PER_UPDATE) return;
      this.view.showSteps(taken, elapsed / 1000);
      if (isTested) await this.view.showDetections(await judgeScenes(trainer, this.scenes));
      await breathe();
      [taken, started] = [[], performance.now()];
    };
  }

  private showControls(): void {
    const taken = this.trainer?.steps ?? 0;
    train.textContent = this.running ? 'Pause' : taken > 0 && taken < this.steps ? 'Resume' : 'Train';
    train.disabled = this.running ? this.pause.signal.aborted : taken >= this.steps;
    reset.disabled = save.disabled = !this.trainer;
  }
}

function showFailure(error: unknown): void {
  showMessage(status, messageOf(error), true);
}

async function open(): Promise<void> {
  const [files, digits] = await Promise.all([fetchDetector(), fetchDigits(), chooseDevice(deviceChoice)]);
  const asked = Number(new URLSearchParams(location.search).get('steps'));
  const steps = Number.isInteger(asked) && asked > 0 ? asked : USUAL_STEPS;
  const panel = new TrainingPanel(convertDetector(...files).model, digits, steps);
  train.onclick = () => panel.toggle();
  reset.onclick = deviceChoice.onchange = () => panel.reset().catch(showFailure);
  save.onclick = () => panel.save().catch(showFailure);
}

export function openTrainingPanel(): void {
  open().catch(showFailure);
}
