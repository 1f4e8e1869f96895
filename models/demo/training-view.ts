import type { StepResult } from '../../training/trainer/trainer.js';
import { measureAccuracy, type Detection } from '../digit-detector/detections.js';
import type { Scene } from '../digit-detector/scenes.js';
import { byId } from './dom.js';
import { LossChart } from './loss-chart.js';
import { sceneView } from './scene-view.js';

const SHOWN_SCENES = 6;
const FIGURES = ['step', 'loss', 'speed', 'precision', 'recall'] as const;

function showFigures(figures: Partial<Record<(typeof FIGURES)[number], string>>): void {
  for (const [id, text] of Object.entries(figures)) byId(id).textContent = text;
}

/** The figures, the loss curve and the detections. */
export class TrainingView {
  private readonly chart = new LossChart(byId<SVGSVGElement>('chart'), byId('legend'));
  private readonly progress = byId<HTMLProgressElement>('progress');

  constructor(
    private readonly scenes: readonly Scene[],
    steps: number,
  ) {
    this.progress.max = steps;
    this.clear();
  }

  clear(): void {
    showFigures(Object.fromEntries(FIGURES.map((id) => [id, '–'])));
    this.progress.value = 0;
    this.chart.clear();
    this.showScenes([]);
  }

  /** `steps` are those since the last call, and took `seconds`. */
  showSteps(steps: readonly StepResult[], seconds: number): void {
    for (const { losses } of steps) this.chart.add(losses);
    this.chart.draw();
    const { step, loss } = steps.at(-1)!;
    this.progress.value = step;
    showFigures({ step: String(step), loss: loss.toFixed(3), speed: (steps.length / seconds).toFixed(1) });
  }

  showDetections(detections: readonly Detection[][]): void {
    const { precision, recall } = measureAccuracy(this.scenes, detections);
    const percent = (share: number): string => `${(100 * share).toFixed(1)}%`;
    showFigures({
      precision: detections.flat().length > 0 ? percent(precision) : '–',
      recall: percent(recall),
    });
    this.showScenes(detections);
  }

  private showScenes(detections: readonly Detection[][]): void {
    const views = this.scenes.slice(0, SHOWN_SCENES).map((scene, i) => sceneView(scene, detections[i]));
    byId('scenes').replaceChildren(...views);
  }
}
