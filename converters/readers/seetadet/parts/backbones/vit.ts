// ViTDet: attention within windows, convolutions across them, and a pyramid from the last map alone.
import {
  activate,
  add,
  conv,
  layerNorm,
  linear,
  maxPool,
  normalize,
  reshape,
  transpose,
  upConv,
  type Norm,
} from '../layers.js';
import type { Feature, Scope } from '../scope.js';
import type { Backbone } from './backbone.js';

const PATCH = 16;
/** In patches. */
const WINDOW = 16;
const TOKENS = WINDOW * WINDOW;
const HEAD_WIDTH = 64;
const STAGES = 4;

/** A picture's side must be a multiple of this. */
export const WINDOW_SIDE = PATCH * WINDOW;

/** `[N, C, H, W]` as `[N * windows, tokens, C]`, with `across` windows on a side. */
function toWindows(s: Scope, x: Feature, across: number): Feature {
  const parted = reshape(s, x, [-1, x.channels, across, WINDOW, across, WINDOW]);
  return reshape(s, transpose(s, parted, [0, 2, 4, 3, 5, 1]), [-1, TOKENS, x.channels]);
}

function toMap(s: Scope, x: Feature, across: number): Feature {
  const parted = reshape(s, x, [-1, across, across, WINDOW, WINDOW, x.channels]);
  return reshape(s, transpose(s, parted, [0, 5, 1, 3, 2, 4]), [
    -1,
    x.channels,
    across * WINDOW,
    across * WINDOW,
  ]);
}

/** `[1, C, side, side]`. A table that was learnt for another square is resized. */
function positions(s: Scope, side: number, channels: number): Feature {
  const found = Math.sqrt(s.storedDims('weight')?.[0] ?? NaN);
  const stored = Number.isInteger(found) && found > 0 ? found : side;
  const table = { name: s.weight('weight', [stored * stored, channels]), channels };
  const map = reshape(s, transpose(s, table, [1, 0]), [1, channels, stored, stored]);
  return stored === side ? map : s.apply('Resize', map, { sizes: [side, side], mode: 'LINEAR' });
}

function attention(s: Scope, x: Feature): Feature {
  const { channels } = x;
  const packed = reshape(s, linear(s.at('qkv'), x, 3 * channels), [
    -1,
    TOKENS,
    3,
    channels / HEAD_WIDTH,
    HEAD_WIDTH,
  ]);
  const [q, k, v] = s.ops('Split', [transpose(s, packed, [2, 0, 3, 1, 4]).name], { keepdims: false }, 3);
  const scaled = s.op('Eltwise', [q], { coef: [HEAD_WIDTH ** -0.5] });
  const logits = s.op('MatMul', [scaled, s.op('Transpose', [k], { perm: [0, 1, 3, 2] })]);
  const mixed = { name: s.op('MatMul', [s.op('Softmax', [logits], { axis: -1 }), v]), channels };
  return linear(
    s.at('proj'),
    reshape(s, transpose(s, mixed, [0, 2, 1, 3]), [-1, TOKENS, channels]),
    channels,
  );
}

function transformerBlock(s: Scope, x: Feature): Feature {
  const y = add(s, attention(s.at('attn'), layerNorm(s.at('norm1'), x)), x);
  const hidden = activate(s, linear(s.at('mlp', 'fc1'), layerNorm(s.at('norm2'), y), 4 * x.channels), 'GELU');
  return add(s, linear(s.at('mlp', 'fc2'), hidden, x.channels), y);
}

function bottleneck(s: Scope, x: Feature, norm: Norm): Feature {
  const layer = (index: number, input: Feature, channels: number, kernel: number): Feature =>
    normalize(
      s.at(`norm${index}`),
      conv(s.at(`conv${index}`), input, channels, kernel, { bias: false }),
      norm,
    );
  const narrow = activate(s, layer(1, x, x.channels / 2, 1), 'GELU');
  const mixed = activate(s, layer(2, narrow, narrow.channels, 3), 'GELU');
  return add(s, layer(3, mixed, x.channels, 1), x);
}

function simplePyramid(s: Scope, x: Feature, norm: Norm): Feature[] {
  const doubled = activate(s, normalize(s.at(0, 1), upConv(s.at(0, 0), x, x.channels), norm), 'GELU');
  return [upConv(s.at(0, 3), doubled, x.channels), upConv(s.at(1, 0), x, x.channels), x, maxPool(s, x, 2, 2)];
}

export function vit(depth: number, channels: number): Backbone {
  return (s, image, { norm, side }) => {
    const [across, blocksInStage] = [side / WINDOW_SIDE, depth / STAGES];
    const patches = conv(s.at('patch_embed', 'proj'), image, channels, PATCH, { stride: PATCH, pad: 0 });
    let x = add(s, patches, positions(s.at('pos_embed'), side / PATCH, channels));
    for (let stage = 0; stage < STAGES; stage++) {
      x = toWindows(s, x, across);
      for (let i = 0; i < blocksInStage; i++)
        x = transformerBlock(s.at('blocks', stage * blocksInStage + i), x);
      if (stage === STAGES - 1) x = layerNorm(s.at('norm'), x);
      x = bottleneck(s.at('cross_conv', stage), toMap(s, x, across), norm);
    }
    return [undefined, ...simplePyramid(s.at('fpn', 'output_conv'), x, norm)];
  };
}
