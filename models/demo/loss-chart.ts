import { element } from './dom.js';

const MARGIN = { left: 40, right: 16, top: 8, bottom: 22 };
/** The weight of the past in the bold line. */
const SMOOTHING = 0.9;
const LEAST_LOSS = 1e-4;

function shape(tag: string, attributes: Record<string, string | number>, text: string = ''): SVGElement {
  const made = document.createElementNS('http://www.w3.org/2000/svg', tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, String(value));
  made.textContent = text;
  return made;
}

/** An exponential average that does not lean towards its start. */
function smoothed(values: readonly number[]): number[] {
  let average = 0;
  return values.map((value, i) => {
    average = SMOOTHING * average + (1 - SMOOTHING) * value;
    return average / (1 - SMOOTHING ** (i + 1));
  });
}

/** The numbers 1, 2 and 5 times a power of ten, from the last at or below `low` to the first at or above `high`. */
function roundNumbers(low: number, high: number): number[] {
  const all = Array.from({ length: 48 }, (_, i) => Number(`${[1, 2, 5][i % 3]}e${Math.floor(i / 3) - 4}`));
  return all.filter((_, i) => (all[i + 1] ?? Infinity) > low && (all[i - 1] ?? 0) < high);
}

/** Each loss against the step, on a logarithmic scale. */
export class LossChart {
  private readonly series = new Map<string, number[]>();

  constructor(
    private readonly svg: SVGSVGElement,
    private readonly legend: HTMLElement,
  ) {
    new ResizeObserver(() => this.draw()).observe(svg);
  }

  add(losses: Record<string, number>): void {
    for (const [name, loss] of Object.entries(losses)) {
      if (!this.series.has(name)) {
        this.legend.append(element('li', `key series-${this.series.size}`, name));
        this.series.set(name, []);
      }
      this.series.get(name)!.push(Math.max(loss, LEAST_LOSS));
    }
  }

  clear(): void {
    this.series.clear();
    this.legend.replaceChildren();
    this.draw();
  }

  draw(): void {
    const series = [...this.series.values()];
    const all = series.length > 0 ? series.flat() : [0.1, 2];
    const levels = roundNumbers(Math.min(...all) * 0.99, Math.max(...all));
    const steps = Math.max(series[0]?.length ?? 0, 20);
    const [stride] = roundNumbers(steps / 6, steps / 6).slice(-1);

    const { width, height } = this.svg.getBoundingClientRect();
    const [right, bottom] = [width - MARGIN.right, height - MARGIN.bottom];
    const [low, high] = [levels[0], levels.at(-1)!].map(Math.log);
    const x = (step: number): number => MARGIN.left + (step / steps) * (right - MARGIN.left);
    const y = (loss: number): number =>
      bottom - ((Math.log(loss) - low) / (high - low)) * (bottom - MARGIN.top);
    const line = (values: number[], className: string): SVGElement =>
      shape('polyline', {
        class: className,
        points: values.map((loss, i) => `${x(i + 1)},${y(loss)}`).join(' '),
      });

    this.svg.replaceChildren(
      ...levels.flatMap((level) => [
        shape('line', { x1: MARGIN.left, x2: right, y1: y(level), y2: y(level) }),
        shape('text', { x: MARGIN.left - 8, y: y(level) + 4, 'text-anchor': 'end' }, String(level)),
      ]),
      ...Array.from({ length: Math.floor(steps / stride) + 1 }, (_, i) =>
        shape('text', { x: x(i * stride), y: height - 4, 'text-anchor': 'middle' }, String(i * stride)),
      ),
      ...series.map((values, i) => line(values, `raw series-${i}`)),
      ...series.map((values, i) => line(smoothed(values), `series-${i}`)),
    );
  }
}
