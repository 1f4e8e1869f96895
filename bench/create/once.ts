// once.ts FILE: makes one Trainer in a fresh process, and prints what that cost as JSON.
import { Trainer } from '../../training/trainer/node-trainer.js';

const [path] = process.argv.slice(2);
const [start, before] = [performance.now(), process.cpuUsage()];
const trainer = await Trainer.create(path, {
  loss: { type: 'L2Loss' },
  optimizer: { type: 'adamw' },
  intraOpNumThreads: 1,
});
const { user, system } = process.cpuUsage(before);
const seconds = (performance.now() - start) / 1000;
console.log(
  JSON.stringify({
    seconds,
    cpuSeconds: (user + system) / 1e6,
    bytes: process.resourceUsage().maxRSS * 1024,
  }),
);
await trainer.release();
