import { byId, element } from '../dom.js';
import { captionOf, foundView } from '../found-view.js';
import { LossChart } from '../loss-chart.js';
import type { News, Sample } from './messages.js';

type Of<Type> = Extract<News, { type: Type }>;

const METRICS: Record<string, string> = { maskAP: 'mask AP' };

function duration(seconds: number): string {
  if (seconds < 90) return `${Math.ceil(seconds)} s`;
  return seconds < 5400 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

function sampleView(sample: Sample, hasBoxes: boolean): HTMLElement {
  const { found, truth } = sample;
  if (hasBoxes) return element('figure', 'boxes', foundView(sample));
  if (truth === undefined || found.length === 0) {
    const caption =
      truth ??
      found
        .filter(({ score }) => score >= 0.5)
        .map(captionOf)
        .join(', ');
    return element('figure', '', foundView(sample), element('figcaption', '', caption));
  }
  const isRight = found[0].name === truth;
  const caption = isRight ? `✓ ${captionOf(found[0])}` : `✗ ${captionOf(found[0])}, not ${truth}`;
  return element(
    'figure',
    isRight ? 'right' : 'wrong',
    foundView(sample),
    element('figcaption', '', caption),
  );
}

/** The figures, the loss curve, the held-out pictures and the trainer's notes. */
export class OwnView {
  readonly progress = byId<HTMLProgressElement>('own-progress');
  private readonly chart = new LossChart(byId<SVGSVGElement>('own-chart'), byId('own-legend'));
  private readonly notes = new Set<string>();

  clear(): void {
    for (const id of ['step', 'loss', 'left', 'best']) byId(`own-${id}`).textContent = '–';
    byId('own-metric').textContent = 'Validation';
    byId('own-gallery').replaceChildren();
    byId('own-details').hidden = true;
    this.progress.value = 0;
    this.notes.clear();
    this.chart.clear();
  }

  showStep({ step, totalSteps, meanLoss, losses, secondsLeft }: Of<'step'>): void {
    this.chart.add(losses);
    this.chart.draw();
    this.progress.value = step / totalSteps;
    byId('own-step').textContent = `${step} / ${totalSteps}`;
    byId('own-loss').textContent = meanLoss.toFixed(3);
    byId('own-left').textContent = secondsLeft ? duration(secondsLeft) : '–';
  }

  showBest({ metric, value }: Of<'best'>): void {
    byId('own-metric').textContent = `Best ${METRICS[metric] ?? metric}`;
    byId('own-best').textContent = metric === 'accuracy' ? `${(100 * value).toFixed(1)}%` : value.toFixed(3);
  }

  showSamples(samples: readonly Sample[], hasBoxes: boolean): void {
    byId('own-gallery').replaceChildren(...samples.map((sample) => sampleView(sample, hasBoxes)));
  }

  addNote(text: string): void {
    byId('own-notes').textContent = [...this.notes.add(text)].join('\n');
    byId('own-details').hidden = false;
  }
}
