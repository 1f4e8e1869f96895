// A user's program, beside an installed package. It does the jobs in jobs.bin, and writes results.bin.
import { readFileSync, writeFileSync } from 'node:fs';
import { deserialize, serialize } from 'node:v8';
import { Worker } from 'node:worker_threads';
import { createSession, runtimeInfo, Tensor, Trainer } from 'dragon-onnx/node';

const mapValues = (object, map) => Object.fromEntries(Object.entries(object).map(([k, v]) => [k, map(v)]));
const plain = (tensors) => mapValues(tensors, ({ type, dims, data }) => ({ type, dims, data: data.slice() }));

async function run({ model, feeds, options }) {
  const session = await createSession(model, { intraOpNumThreads: 1, logSeverityLevel: 4, ...options });
  try {
    return plain(await session.run(mapValues(feeds, ({ type, data, dims }) => new Tensor(type, data, dims))));
  } finally {
    await session.release();
  }
}

async function train({ model, feeds, options, steps }) {
  const trainer = await Trainer.create(model, { intraOpNumThreads: 2, ...options });
  const losses = [];
  while (losses.length < steps) losses.push((await trainer.step(feeds)).loss);
  const weights = plain(await trainer.parameters());
  await trainer.release();
  return { ...weights, losses: { type: 'float32', dims: [steps], data: Float32Array.from(losses) } };
}

// A thread that loads the addon first, and ends, must not take the addon with it.
const first = new Worker("import('dragon-onnx/node').then((dragon) => dragon.runtimeInfo())", { eval: true });
await new Promise((resolve, reject) => first.on('exit', resolve).on('error', reject));

const results = { info: runtimeInfo() };
for (const [name, job] of Object.entries(deserialize(readFileSync('jobs.bin'))))
  results[name] = await (job.steps ? train : run)(job).catch((error) => error.message);
writeFileSync('results.bin', serialize(results));
