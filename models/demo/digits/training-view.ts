import type { DetectionDataset } from '../../../data/dataset.js';
import { range } from '../../../graph/shapes/dims.js';
import type { StepResult } from '../../../training/trainer/trainer.js';
import { accuracyOf, type JudgedScene } from '../../digit-detector/recipe.js';
import { byId } from '../dom.js';
import { LossChart } from '../loss-chart.js';
import { sceneView } from '../scene-view.js';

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
    private readonly scenes: DetectionDataset,
    steps: number,
  ) {
    this.progress.max = steps;
    this.clear();
  }

  clear(): void {
    showFigures(Object.fromEntries(FIGURES.map((id) => [id, '–'])));
    this.progress.value = 0;
    this.chart.clear();
    const bare = range(0, SHOWN_SCENES).map((index) => ({
      picture: this.scenes.samples.at(index)!.picture,
      right: [],
      wrong: [],
      missed: [],
    }));
    void this.showScenes(bare);
  }

  /** `steps` are those since the last call, and took `seconds`. */
  showSteps(steps: readonly StepResult[], seconds: number): void {
    for (const { losses } of steps) this.chart.add(losses);
    this.chart.draw();
    const { step, loss } = steps.at(-1)!;
    this.progress.value = step;
    showFigures({ step: String(step), loss: loss.toFixed(3), speed: (steps.length / seconds).toFixed(1) });
  }

  showDetections(scenes: readonly JudgedScene[]): Promise<void> {
    const { precision, recall } = accuracyOf(scenes);
    const percent = (share: number): string => (Number.isNaN(share) ? '–' : `${(100 * share).toFixed(1)}%`);
    showFigures({ precision: percent(precision), recall: percent(recall) });
    return this.showScenes(scenes.slice(0, SHOWN_SCENES));
  }

  private async showScenes(scenes: readonly JudgedScene[]): Promise<void> {
    byId('scenes').replaceChildren(...(await Promise.all(scenes.map(sceneView))));
  }
}
