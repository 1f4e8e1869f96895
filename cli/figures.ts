// Figures as a person reads them.
import { table } from '../graph/table.js';
import type { Figures } from '../training/tasks/scoring.js';

export function formatLoss(loss: number): string {
  return loss.toPrecision(4);
}

/** COCO's -1 means that there was nothing to find. */
export function formatFigure(name: string, value: number): string {
  if (name === 'loss') return formatLoss(value);
  if (/^(mAP|AP|AR)/.test(name)) return value < 0 ? '-' : value.toFixed(3);
  return name === 'samples' ? String(value) : `${(100 * value).toFixed(2)}%`;
}

function numbersOf(figures: object): [string, string][] {
  return Object.entries(figures).flatMap(([name, value]) =>
    typeof value === 'number' ? [[name, formatFigure(name, value)] as [string, string]] : [],
  );
}

/** The main ones, on one line. */
export function summarise({ loss, accuracy, mAP, AP50 }: Figures): string {
  return numbersOf({ accuracy, mAP, AP50, loss })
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
  return [...table(numbersOf(figures)), ...byClass];
}
