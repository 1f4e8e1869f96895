/**
 * The gradient of a pooling over boxes is collected by a thread for each pixel, which needs no atomic floats and gives
 * the same bits in every run. Each tile of the map has a bit for each box, so a pixel visits only the boxes near it.
 */
import type { KernelContext } from '../../kernel.js';
import { joined, type Parts } from '../../launch.js';
import { dispatchForEach } from '../../shaders/generate.js';

const TILE = 8;

export interface Maps {
  batch: number;
  height: number;
  width: number;
  boxes: number;
}

/** `touches` defines `touches(box, image, low, high)`, for the pixels `[low, high)` as columns and rows. */
export function boxesByTile(context: KernelContext, maps: Maps, touches: Parts): Parts {
  const [down, across] = [maps.height, maps.width].map((size) => Math.ceil(size / TILE));
  const words = Math.ceil(maps.boxes / 32);
  const near = [context.allocate('uint32', [maps.batch, down, across, words]), 'u32'] as const;
  const sizes = { ...maps, down, across, words };
  const body = /* wgsl */ `
    let tile = i / p.words;
    let low = vec2(tile % p.across, tile / p.across % p.down) * ${TILE};
    let first = i % p.words * 32;
    var bits = 0u;
    for (var box = first; box < min(first + 32, p.boxes); box++) {
      bits |= u32(touches(box, tile / p.across / p.down, low, low + ${TILE})) << (box - first);
    }
    near[i] = bits;`;
  const parts = joined(touches, { writes: { near }, sizes });
  dispatchForEach(context, maps.batch * down * across * words, { ...parts, body }, 'tiles');
  return { reads: { near }, sizes };
}

/** Runs `body` for each `box` that touches the tile of `row` and `column` in `image`. */
export function overNearBoxes(body: string): string {
  return /* wgsl */ `
    let tile = (image * p.down + row / ${TILE}) * p.across + column / ${TILE};
    for (var word = 0u; word < p.words; word++) {
      for (var bits = near[tile * p.words + word]; bits != 0; bits &= bits - 1) {
        let box = 32 * word + firstTrailingBit(bits);
        ${body}
      }
    }`;
}
