// Metrics as a person reads them.
import { table } from '../graph/table.js';
import type { Figures, Metric } from '../training/tasks/parts/scoring.js';

export function formatLoss(loss: number): string {
  return loss.toPrecision(4);
}

/** COCO's -1 means that there was nothing to find. */
export function formatFigure(name: string, value: number): string {
  if (name === 'loss') return formatLoss(value);
  if (/^(mAP|(mask)?A[PR]|m?IoU)/.test(name)) return value < 0 ? '-' : value.toFixed(3);
  return name === 'samples' ? String(value) : `${(100 * value).toFixed(2)}%`;
}

function numbersOf(figures: object): [string, string][] {
  return Object.entries(figures).flatMap(([name, value]) =>
    typeof value === 'number' ? [[name, formatFigure(name, value)] as [string, string]] : [],
  );
}

/** The main ones, on one line. */
export function summarise(figures: Figures, metrics: readonly Metric[]): string {
  return numbersOf(Object.fromEntries([...metrics, 'loss' as const].map((name) => [name, figures[name]])))
    .map((pair) => pair.join(' '))
    .join(', ');
}

export function describeFigures(figures: Figures): string[] {
  const { classes = [] } = figures;
  const rows = classes.map((own) => [own.name, ...numbersOf(own).map(([, value]) => value)]);
  const byClass =
    rows.length > 0
      ? ['', ...table([['class', ...numbersOf(classes[0]).map(([name]) => name)], ...rows])]
      : [];
  // For pixels, `accuracy` is another name for `pixelAccuracy`.
  const shown = figures.mIoU === undefined ? figures : { ...figures, accuracy: undefined, top5: undefined };
  return [...table(numbersOf(shown)), ...byClass];
}
