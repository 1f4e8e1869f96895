import { likeInput } from '../../graph/shapes/rule.js';
import { CustomOp, TRAINING_DOMAIN } from './custom-op.js';

export const allReduce = new CustomOp({
  domain: TRAINING_DOMAIN,
  name: 'AllReduce',
  doc: 'The mean of x over the process group. As a function it sees one rank.',
  inputs: { x: { type: 'float32' } },
  outputs: ['y'],
  attributes: {},
  shapes: likeInput,
  body: (_g, { x }) => [x],
});

export const allReduceStart = new CustomOp({
  domain: TRAINING_DOMAIN,
  name: 'AllReduceStart',
  doc: 'Starts an AllReduce of x in the background. The ticket is empty, and only puts AllReduceWait after it.',
  inputs: { x: { type: 'float32' } },
  outputs: ['ticket'],
  attributes: { bucket: 'int' },
  shapes: () => ({ type: 'float32', dims: [0] }),
  body: (g) => [g.vector([])],
});

export const allReduceWait = new CustomOp({
  domain: TRAINING_DOMAIN,
  name: 'AllReduceWait',
  doc: 'The result of the AllReduceStart that has the same x and bucket.',
  inputs: { x: { type: 'float32' }, ticket: { type: 'float32' } },
  outputs: ['y'],
  attributes: { bucket: 'int' },
  shapes: likeInput,
  body: (_g, { x }) => [x],
});
