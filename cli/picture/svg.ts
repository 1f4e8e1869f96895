import { withSharp } from '../../data/pictures/node-picture.js';
import type { Size } from '../../data/pictures/picture.js';
import { printable } from '../../graph/errors.js';

type Attributes = Record<string, string | number>;

function escaped(text: string): string {
  return printable(text)
    .replace(/[&<>"]/g, (character) => `&#${character.charCodeAt(0)};`)
    .replace(/[\ufffe\uffff]/g, '');
}

export function shape(tag: string, attributes: Attributes, inner: string = ''): string {
  const list = Object.entries(attributes).map(([name, value]) => ` ${name}="${escaped(String(value))}"`);
  return `<${tag}${list.join('')}>${inner}</${tag}>`;
}

/** Whatever it holds stays text. */
export function text(content: string, attributes: Attributes): string {
  return shape('text', attributes, escaped(content));
}

export function svgOf({ width, height }: Size, shapes: readonly string[]): Buffer {
  return Buffer.from(
    shape(
      'svg',
      { xmlns: 'http://www.w3.org/2000/svg', width, height, 'font-family': 'sans-serif' },
      shapes.join(''),
    ),
  );
}

export async function toPng(svg: Buffer): Promise<Uint8Array> {
  return (await withSharp(svg)).png().toBuffer();
}
