// The README's chart: our time beside PyTorch's, each pair on its own scale.
import type { Measurement } from './measure.js';
import { describeMachine, duration, rivalOf, speedup } from './report.js';

const [WIDTH, HEADER, ROW, MARGIN] = [720, 84, 46, 20];
const [BARS_LEFT, LONGEST_BAR, BAR] = [220, 340, 16];
const COLOURS = { ours: '#1f6feb', pytorch: '#afb8c1', text: '#1f2328', faint: '#59636e' };

function text(x: number, y: number, content: string, attributes = ''): string {
  return `<text x="${x}" y="${y}" ${attributes}>${content.replace(/[&<]/g, (sign) => `&#${sign.charCodeAt(0)};`)}</text>`;
}

function bar(x: number, y: number, length: number, colour: string, label: string): string {
  const box = `<rect x="${x}" y="${y}" width="${length}" height="${BAR}" rx="2" fill="${colour}"/>`;
  return box + text(x + length + 6, y + 12.5, label, `font-size="12" fill="${COLOURS.faint}"`);
}

function row(measurement: Measurement, index: number): string[] {
  const { workload, ours } = measurement;
  const pytorch = rivalOf(measurement)!;
  const top = HEADER + index * ROW;
  const slowest = Math.max(ours.milliseconds, pytorch.milliseconds);
  const length = (milliseconds: number): number =>
    Math.max(2, Math.round((LONGEST_BAR * milliseconds) / slowest));
  return [
    text(MARGIN, top + 22, workload.description),
    bar(BARS_LEFT, top, length(ours.milliseconds), COLOURS.ours, duration(ours)),
    bar(BARS_LEFT, top + BAR + 2, length(pytorch.milliseconds), COLOURS.pytorch, duration(pytorch)),
    text(
      WIDTH - MARGIN,
      top + 23,
      speedup(ours, pytorch),
      `text-anchor="end" font-size="18" font-weight="600" fill="${COLOURS.ours}"`,
    ),
  ];
}

export function drawChart(measurements: Measurement[]): string {
  const rows = measurements.filter(({ workload, pytorch }) => workload.table === 'steps' && pytorch);
  const height = HEADER + rows.length * ROW;
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" viewBox="0 0 ${WIDTH} ${height}" font-family="system-ui, sans-serif" font-size="14" fill="${COLOURS.text}">`,
    `<rect width="${WIDTH}" height="${height}" rx="6" fill="#fff"/>`,
    text(MARGIN, 32, 'One training step, shorter is faster', 'font-size="17" font-weight="600"'),
    text(MARGIN, 56, describeMachine(), `font-size="12" fill="${COLOURS.faint}"`),
    bar(WIDTH - 420, 43, BAR, COLOURS.ours, 'dragon-onnx'),
    bar(WIDTH - 300, 43, BAR, COLOURS.pytorch, 'PyTorch, the faster of eager and compiled'),
    ...rows.flatMap(row),
    '</svg>\n',
  ].join('\n');
}
