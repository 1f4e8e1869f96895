export const GLYPH_WIDTH = 5;
export const GLYPH_HEIGHT = 7;

/** Just enough for numbers and the words "loss" and "step". A number is a row, its high bit on the left. */
const GLYPHS: Record<string, readonly number[]> = {
  '0': [14, 17, 17, 17, 17, 17, 14],
  '1': [4, 12, 4, 4, 4, 4, 14],
  '2': [14, 17, 1, 2, 4, 8, 31],
  '3': [14, 17, 1, 6, 1, 17, 14],
  '4': [2, 6, 10, 18, 31, 2, 2],
  '5': [31, 16, 30, 1, 1, 17, 14],
  '6': [6, 8, 16, 30, 17, 17, 14],
  '7': [31, 1, 2, 4, 8, 8, 8],
  '8': [14, 17, 17, 14, 17, 17, 14],
  '9': [14, 17, 17, 15, 1, 2, 12],
  '.': [0, 0, 0, 0, 0, 0, 4],
  '-': [0, 0, 0, 14],
  '+': [0, 4, 4, 31, 4, 4],
  e: [0, 0, 14, 17, 31, 16, 14],
  l: [12, 4, 4, 4, 4, 4, 14],
  o: [0, 0, 14, 17, 17, 17, 14],
  p: [0, 0, 30, 17, 17, 17, 30, 16, 16],
  s: [0, 0, 15, 16, 14, 1, 30],
  t: [8, 8, 28, 8, 8, 9, 6],
};

export function glyphDots(character: string): [x: number, y: number][] {
  const columns = Array.from({ length: GLYPH_WIDTH }, (_, x) => x);
  return (GLYPHS[character] ?? []).flatMap((row, y) =>
    columns.filter((x) => (row >> (GLYPH_WIDTH - 1 - x)) & 1).map((x): [number, number] => [x, y]),
  );
}
