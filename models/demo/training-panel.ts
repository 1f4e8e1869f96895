import type { WebDevice } from '../../custom-ops/web/index.js';
import { messageOf } from '../../graph/errors.js';
import type { StepResult } from '../../training/trainer/trainer.js';
import { Trainer } from '../../training/trainer/web-trainer.js';
import type { DigitSets } from '../digit-detector/digits.js';
import {
  batchAt,
  convertDetector,
  detect,
  optimizerFor,
  PREDICTIONS,
  unseenScenes,
} from '../digit-detector/recipe.js';
import type { Scene } from '../digit-detector/scenes.js';
import { fetchDetector, fetchDigits } from './detector-files.js';
import { breathe, byId, saveFile, showMessage } from './dom.js';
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
  private readonly scenes: Scene[];
  private readonly view: TrainingView;
  private trainer?: Trainer;
  private running?: Promise<void>;
  private isPausing = false;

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
    this.isPausing = this.running !== undefined;
    this.running ??= this.train()
      .catch(showFailure)
      .finally(() => {
        this.running = undefined;
        this.showControls();
      });
    this.showControls();
  }

  async reset(): Promise<void> {
    this.isPausing = true;
    await this.running;
    const { trainer } = this;
    this.trainer = undefined;
    this.view.clear();
    this.showControls();
    showMessage(status, `Ready to train for ${this.steps} steps.`);
    await trainer?.release();
  }

  async save(): Promise<void> {
    saveFile('digit-detector.onnx', await this.trainer!.export({ outputs: PREDICTIONS }));
  }

  private async train(): Promise<void> {
    const device = deviceChoice.value as WebDevice;
    showMessage(status, 'Loading onnxruntime…');
    const trainer = (this.trainer ??= await Trainer.create(this.model, {
      device,
      optimizer: optimizerFor(this.steps),
    }));
    this.showControls();
    showMessage(status, `Training ${DEVICE_NOTES[device]}.`);
    while (!this.isPausing && trainer.steps < this.steps) {
      await this.trainUntil(trainer, Math.min(trainer.steps + STEPS_PER_TEST, this.steps));
      this.view.showDetections(await detect(trainer, this.scenes));
    }
    const verb = trainer.steps < this.steps ? 'Paused at' : 'Finished at';
    showMessage(status, `${verb} step ${trainer.steps} ${DEVICE_NOTES[device]}.`);
  }

  private async trainUntil(trainer: Trainer, last: number): Promise<void> {
    const goesOn = (): boolean => !this.isPausing && trainer.steps < last;
    while (goesOn()) {
      const started = performance.now();
      const taken: StepResult[] = [];
      do taken.push(await trainer.step(batchAt(this.digits, trainer.steps)));
      while (goesOn() && performance.now() - started < MILLISECONDS_PER_UPDATE);
      this.view.showSteps(taken, (performance.now() - started) / 1000);
      await breathe();
    }
  }

  private showControls(): void {
    const taken = this.trainer?.steps ?? 0;
    train.textContent = this.running ? 'Pause' : taken > 0 && taken < this.steps ? 'Resume' : 'Train';
    train.disabled = this.running ? this.isPausing : taken >= this.steps;
    reset.disabled = save.disabled = !this.trainer;
  }
}

function showFailure(error: unknown): void {
  showMessage(status, messageOf(error), true);
}

/** WebGPU that is emulated on the CPU is far slower than WebAssembly. */
async function chooseDevice(): Promise<void> {
  const adapter = await navigator.gpu?.requestAdapter();
  if (adapter && !adapter.info.isFallbackAdapter) return;
  Object.assign(deviceChoice.options[0], {
    disabled: !adapter,
    text: `WebGPU (${adapter ? 'emulated' : 'absent'})`,
  });
  deviceChoice.value = 'wasm';
}

async function open(): Promise<void> {
  const [files, digits] = await Promise.all([fetchDetector(), fetchDigits(), chooseDevice()]);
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
