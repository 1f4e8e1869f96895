import { attribute } from '../attributes.js';
import { unknownDims } from './dims.js';
import { each, type ShapeRules } from './rule.js';

export const recurrentRules: ShapeRules = each('GRU LSTM RNN', ({ node, inputs: [x, , recurrence] }) => {
  const { type, dims: [first, second] = unknownDims(3) } = x;
  const directions = attribute(node, 'direction', 'string') === 'bidirectional' ? 2 : 1;
  const hidden = attribute(node, 'hidden_size', 'int') ?? recurrence.dims?.[2] ?? null;
  const batchFirst = attribute(node, 'layout', 'int');
  const sequence = batchFirst ? [first, second, directions, hidden] : [first, directions, second, hidden];
  const state = batchFirst ? [first, directions, hidden] : [directions, second, hidden];
  return [sequence, state, state].map((dims) => ({ type, dims }));
});
