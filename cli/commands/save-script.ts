import { Command } from 'commander';
import { join } from 'node:path';
import { packageRoot } from '../../custom-ops/node/native/binaries.js';
import { readFileBytes, writeFileAtomically } from '../../graph/files/node-files.js';

async function saveScript({ output }: { output?: string }): Promise<void> {
  const script = await readFileBytes(join(packageRoot(), 'converters/saving/save_dragon.py'));
  if (output === undefined) return void process.stdout.write(script);
  await writeFileAtomically(output, script);
  console.log(`Wrote ${output}. Its first lines say how to use it.`);
}

export function saveScriptCommand(): Command {
  return new Command('save-script')
    .description('print the Python file that saves a model from Dragon, for convert to read')
    .option('-o, --output <file>', 'write it there, as in save_dragon.py')
    .action(saveScript);
}
