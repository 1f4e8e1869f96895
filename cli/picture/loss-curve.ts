import { Canvas, TEXT_HEIGHT, textWidth, type Color, type Point } from './canvas.js';

const WIDTH = 900;
const HEIGHT = 500;
const PLOT = { left: 110, top: 50, right: WIDTH - 50, bottom: HEIGHT - 70 };
const GAP = 12;

const PAPER: Color = [255, 255, 255];
const GRID: Color = [226, 230, 236];
const INK: Color = [70, 78, 92];
const SAMPLES: Color = [180, 205, 240];
const TREND: Color = [28, 92, 190];

const TICK_COUNT = 6;
const TREND_POINTS = 100;

/** Round numbers that enclose `[low, high]`. */
function ticks(low: number, high: number, leastStep: number): number[] {
  const rough = Math.max((high - low || Math.abs(high) || 1) / TICK_COUNT, leastStep);
  const unit = 10 ** Math.floor(Math.log10(rough));
  const step = unit * ([1, 2, 5].find((factor) => factor * unit >= rough) ?? 10);
  const first = Math.floor(low / step);
  const count = Math.max(Math.ceil(high / step) - first, 1) + 1;
  return Array.from({ length: count }, (_, index) => (first + index) * step);
}

function label(value: number): string {
  const rounded = Number(value.toPrecision(6));
  return String(rounded).length > 7 ? rounded.toExponential(1) : String(rounded);
}

function scale(marks: readonly number[], from: number, to: number): (value: number) => number {
  return (value) => from + ((to - from) * (value - marks[0])) / (marks[marks.length - 1] - marks[0]);
}

/** At most `count` points, each the mean of a run of neighbours. */
function averaged(points: readonly Point[], count: number): Point[] {
  const size = Math.ceil(points.length / count);
  return Array.from({ length: Math.ceil(points.length / size) }, (_, index) => {
    const run = points.slice(index * size, (index + 1) * size);
    const mean = (axis: number): number => run.reduce((sum, point) => sum + point[axis], 0) / run.length;
    return [mean(0), mean(1)];
  });
}

/** A PNG of `[step, loss]` points, at least one, with their trend drawn over them. */
export function drawLossCurve(history: readonly Point[]): Uint8Array {
  const samples = averaged(history, 2 * WIDTH);
  const losses = samples.map(([, loss]) => loss);
  const stepMarks = ticks(history[0][0], history[history.length - 1][0], 1);
  const lossMarks = ticks(Math.min(0, ...losses), Math.max(...losses), 0);
  const x = scale(stepMarks, PLOT.left, PLOT.right);
  const y = scale(lossMarks, PLOT.bottom, PLOT.top);

  const canvas = new Canvas(WIDTH, HEIGHT, PAPER);
  for (const step of stepMarks) {
    canvas.rectangle([x(step), PLOT.top], 1, PLOT.bottom - PLOT.top, GRID);
    canvas.text([x(step) - textWidth(label(step)) / 2, PLOT.bottom + GAP], label(step), INK);
  }
  for (const loss of lossMarks) {
    canvas.rectangle([PLOT.left, y(loss)], PLOT.right - PLOT.left, 1, GRID);
    canvas.text([PLOT.left - GAP - textWidth(label(loss)), y(loss) - TEXT_HEIGHT / 2], label(loss), INK);
  }
  canvas.text([PLOT.left - GAP - textWidth('loss'), GAP], 'loss', INK);
  canvas.text([(PLOT.left + PLOT.right - textWidth('step')) / 2, HEIGHT - 2 * TEXT_HEIGHT], 'step', INK);

  const placed = samples.map(([step, loss]): Point => [x(step), y(loss)]);
  canvas.path(placed, 1, SAMPLES);
  canvas.path(averaged(placed, TREND_POINTS), 2.5, TREND);
  return canvas.toPng();
}
