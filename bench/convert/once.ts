// Converts one model in a fresh process, and prints the time and the peak memory as JSON.
import { convert } from '../../converters/convert.js';
import { readFileBytes } from '../../graph/files/node-files.js';

const [graph, weights] = await Promise.all(process.argv.slice(2).map(readFileBytes));
const start = performance.now();
convert(graph, { weights });
const seconds = (performance.now() - start) / 1000;
console.log(JSON.stringify({ seconds, megabytes: (process.resourceUsage().maxRSS * 1024) / 1e6 }));
