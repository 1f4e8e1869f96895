// What a training step costs on WebAssembly, in forward passes. docs/web.md gives the result.
import { createSession, Tensor } from '../custom-ops/node/index.js';
import { readModel } from '../graph/onnx/read.js';
import { writeModel } from '../graph/onnx/write.js';
import { batchMaker, loadDetector, loadDigits } from '../models/digit-detector/node-files.js';
import { BATCH_SIZE, CLASSES_ONLY, optimizerFor } from '../models/digit-detector/recipe.js';
import { testPhaseModel } from '../training/prepare/test-phase.js';
import { Trainer } from '../training/trainer/node-trainer.js';
import { median } from './harness/median.js';
import { rounded } from './harness/report.js';

const ROUNDS = 40;
const options = { device: 'wasm', intraOpNumThreads: 1, logSeverityLevel: 3 } as const;

const batch = await batchMaker(loadDigits())(0, BATCH_SIZE);
const trainer = await Trainer.create(loadDetector().model, {
  ...options,
  data: CLASSES_ONLY,
  optimizer: optimizerFor(ROUNDS),
});

// The network as it is deployed, up to its two heads: with batch norms folded, and without the decoder.
const exported = readModel(await trainer.export());
const heads = exported.graph.nodes.filter(({ opType }) => opType === 'Conv').slice(-2);
const session = await createSession(
  writeModel(
    testPhaseModel(
      exported,
      heads.map(({ outputs }) => outputs[0]),
    ),
  ),
  options,
);
const image = new Tensor('float32', batch.image.data as Float32Array, batch.image.dims);

const works = [() => trainer.step(batch), () => session.run({ image })];
const times = works.map((): number[] => []);
for (let round = 0; round < ROUNDS; round++) {
  for (const [i, work] of works.entries()) {
    const started = performance.now();
    await work();
    times[i].push(performance.now() - started);
  }
}
const [step, forward] = times.map(median);
console.log(
  `The digit detector, batch ${BATCH_SIZE}, on one thread: a step takes ${rounded(step)} ms and a forward pass ${rounded(forward)} ms: ${rounded(step / forward)} times.`,
);
await Promise.all([trainer.release(), session.release()]);
