/** Max pooling with the channels last. The forward pass notes which tap won, and the gradient goes there. */
import { numbersOf, type Kernel } from '../../kernel.js';
import { joined } from '../../launch.js';
import { floatsOf, reading, widthFor, writing } from '../../shaders/elements.js';
import { generate } from '../../shaders/generate.js';
import { geometryOf, overWindow, overWindowsAt, windowing } from '../../shaders/window.js';

export const maxPool: Kernel = (context, [x]) => {
  const geometry = geometryOf(context, x.dims);
  const channels = x.dims.at(-1)!;
  const width = widthFor(channels, x);
  const [y, winners] = [0, 1].map(() =>
    context.allocate('float32', [geometry.batch, ...geometry.grid, channels]),
  );
  const contest = /* wgsl */ `
    let rival = x(source * p.channels + i % p.channels);
    let is_first = winner < V();
    winner = select(winner, V(f32(tap)), is_first | (rival > value));
    value = select(larger(value, rival), rival, is_first);`;
  const body = /* wgsl */ `
    let pixel = pixel_at(i / p.channels, grid());
    var value = V(-0x1.fffffep127f);
    var winner = V(-1);
    ${overWindow(contest)}
    winners[i] = winner;`;
  const parts = joined(
    floatsOf(width),
    windowing(geometry),
    reading('x', x, width),
    writing('winners', winners, width),
    {
      sizes: { channels: channels / width },
    },
  );
  return [generate(context, y, width, { ...parts, body }), winners];
};

export const maxPoolGrad: Kernel = (context, [dy, winners, shape]) => {
  const dims = numbersOf(shape);
  const width = widthFor(dims.at(-1)!, dy);
  const body = /* wgsl */ `
    let pixel = pixel_at(i / p.channels, image());
    var value = V();
    ${overWindowsAt('let at = source * p.channels + i % p.channels; value += select(V(), dy(at), winners(at) == V(f32(tap)));')}`;
  const parts = joined(
    ...[floatsOf(width), windowing(geometryOf(context, dims))],
    ...[reading('dy', dy, width), reading('winners', winners, width)],
    { sizes: { channels: dims.at(-1)! / width } },
  );
  return [generate(context, context.allocate('float32', dims), width, { ...parts, body })];
};
