import type { Validation } from '../../training/trainer/fit/history.js';
import { shape, svgOf, text, toPng } from './svg.js';

type Point = readonly [x: number, y: number];

const [WIDTH, HEIGHT] = [900, 500];
const PLOT = { left: 90, top: 50, right: WIDTH - 90, bottom: HEIGHT - 60 };
const COLORS = { grid: '#e2e6ec', ink: '#464e5c', samples: '#b4cdf0', trend: '#1c5cbe', metric: '#d9730d' };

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

function line(points: readonly Point[], stroke: string, width: number = 1): string {
  return shape('polyline', { points: points.join(' '), fill: 'none', stroke, 'stroke-width': width });
}

function caption(content: string, [x, y]: Point, anchor: string, fill: string = COLORS.ink): string {
  return text(content, { x, y, 'text-anchor': anchor, 'font-size': 14, fill });
}

/** On an axis of their own, at the right. */
function drawValidations(validations: readonly Validation[], x: (step: number) => number): string[] {
  const values = validations.map(({ value }) => value);
  const marks = ticks(Math.min(...values), Math.max(...values), 0);
  const y = scale(marks, PLOT.bottom, PLOT.top);
  const points = validations.map(({ step, value }): Point => [x(step), y(value)]);
  return [
    caption(`validation ${validations[0].metric}`, [WIDTH - 20, 28], 'end', COLORS.metric),
    ...marks.map((mark) => caption(label(mark), [PLOT.right + 10, y(mark) + 5], 'start', COLORS.metric)),
    line(points, COLORS.metric, 2),
    ...points.map(([cx, cy]) => shape('circle', { cx, cy, r: 3, fill: COLORS.metric })),
  ];
}

/** A PNG of `[step, loss]` points, at least one, with their trend and the validations drawn over them. */
export function drawLossCurve(
  history: readonly Point[],
  validations: readonly Validation[] = [],
): Promise<Uint8Array> {
  const samples = averaged(history, 2 * WIDTH);
  const losses = samples.map(([, loss]) => loss);
  const stepMarks = ticks(history[0][0], Math.max(history.at(-1)![0], validations.at(-1)?.step ?? 0), 1);
  const lossMarks = ticks(Math.min(0, ...losses), Math.max(...losses), 0);
  const [x, y] = [scale(stepMarks, PLOT.left, PLOT.right), scale(lossMarks, PLOT.bottom, PLOT.top)];
  const placed = samples.map(([step, loss]): Point => [x(step), y(loss)]);
  const shapes = [
    shape('rect', { width: WIDTH, height: HEIGHT, fill: 'white' }),
    ...stepMarks.flatMap((step) => [
      line(
        [
          [x(step), PLOT.top],
          [x(step), PLOT.bottom],
        ],
        COLORS.grid,
      ),
      caption(label(step), [x(step), PLOT.bottom + 22], 'middle'),
    ]),
    ...lossMarks.flatMap((loss) => [
      line(
        [
          [PLOT.left, y(loss)],
          [PLOT.right, y(loss)],
        ],
        COLORS.grid,
      ),
      caption(label(loss), [PLOT.left - 10, y(loss) + 5], 'end', COLORS.trend),
    ]),
    caption('training loss', [20, 28], 'start', COLORS.trend),
    caption('step', [WIDTH / 2, HEIGHT - 14], 'middle'),
    line(placed, COLORS.samples),
    line(averaged(placed, TREND_POINTS), COLORS.trend, 2.5),
    ...(validations.length > 0 ? drawValidations(validations, x) : []),
  ];
  return toPng(svgOf({ width: WIDTH, height: HEIGHT }, shapes));
}
