import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';

/** A sample leaves out where its data comes from, so these errors are no fault of it. */
const UNKNOWN_NAME = /^samples\/.*error TS(2304|2552|18004):/;

/** Writes each TypeScript sample of the manual that has its own imports into `folder`/samples, and lists them. */
export function writeSamples(docs: string, folder: string): string[] {
  mkdirSync(join(folder, 'samples'));
  return readdirSync(docs)
    .filter((page) => page.endsWith('.md'))
    .flatMap((page) =>
      [...readFileSync(join(docs, page), 'utf8').matchAll(/^```ts\n(import .*?)^```/gms)].map(
        ([, code], i) => {
          const file = `samples/${basename(page, '.md')}-${i}.mts`;
          writeFileSync(join(folder, file), code);
          return file;
        },
      ),
    );
}

/** Of what tsc printed. */
export function realErrors(output: string): string[] {
  return output.split('\n').filter((line) => /error TS/.test(line) && !UNKNOWN_NAME.test(line));
}
