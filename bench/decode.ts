// Measures a full-size RetinaNet's decoding beside its forward pass. docs/performance.md gives the figures.
import { convert } from '../converters/convert.js';
import { DragonGraph } from '../converters/dragon-graph/dragon-graph.js';
import { createSession, Tensor } from '../custom-ops/node/index.js';
import { addDecoder, addRetinaNet, STRIDES } from './detection/retinanet.js';
import { median } from './harness/median.js';
import { describeMachine } from './harness/report.js';

const [HEIGHT, WIDTH, CLASSES, ROUNDS] = [800, 1333, 80, 7];

const net = new DragonGraph('retinanet');
addRetinaNet(net, CLASSES);
addDecoder(net);
const [forward, decoder] = await Promise.all(
  [{ outputs: ['scores', 'deltas'] }, { inputs: { scores: {}, deltas: {} } }].map((cut) =>
    createSession(convert(net, cut).model, { intraOpNumThreads: 2 }),
  ),
);

const img = new Tensor(
  'uint8',
  Uint8Array.from({ length: HEIGHT * WIDTH * 3 }, (_, i) => (i * i) % 251),
  [1, HEIGHT, WIDTH, 3],
);
const sizes = {
  im_info: new Tensor('float32', [HEIGHT, WIDTH, 1, 1], [1, 4]),
  grid_info: new Tensor(
    'int64',
    STRIDES.flatMap((stride) => [HEIGHT, WIDTH].map((size) => Math.ceil(size / stride))),
    [5, 2],
  ),
};

const times = { forward: [] as number[], decoding: [] as number[] };
let rows = 0;
for (let round = 0; round < ROUNDS; round++) {
  const start = performance.now();
  const head = await forward.run({ img });
  const middle = performance.now();
  [rows] = Object.values(await decoder.run({ ...head, ...sizes }))[0].dims;
  times.forward.push(middle - start);
  times.decoding.push(performance.now() - middle);
}
const [pass, decoding] = [median(times.forward), median(times.decoding)];
console.log(describeMachine());
console.log(
  `Forward ${pass.toFixed(0)} ms; decoding ${rows} boxes ${decoding.toFixed(0)} ms, ${((100 * decoding) / pass).toFixed(1)}% of it.`,
);
