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
