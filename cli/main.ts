#!/usr/bin/env node
import { Command, CommanderError } from 'commander';
import { messageOf } from '../graph/errors.js';
import { convertCommand } from './commands/convert.js';
import { evalCommand } from './commands/eval.js';
import { infoCommand } from './commands/info.js';
import { inspectCommand } from './commands/inspect.js';
import { newCommand } from './commands/new.js';
import { runCommand } from './commands/run.js';
import { saveScriptCommand } from './commands/save-script.js';
import { trainCommand } from './commands/train.js';
import { printableLines } from './print.js';
import { packageVersion } from './version.js';

const BAD_INPUT = 1;
const BAD_USAGE = 2;

const program = new Command('dragon-onnx')
  .description(
    'Fine-tune pretrained networks, convert Dragon and Caffe models to ONNX, and run them in onnxruntime.',
  )
  .version(packageVersion())
  .showHelpAfterError('(add --help for usage)')
  .exitOverride();

for (const command of [
  newCommand(),
  saveScriptCommand(),
  convertCommand(),
  runCommand(),
  trainCommand(),
  evalCommand(),
  inspectCommand(),
  infoCommand(),
]) {
  program.addCommand(command.copyInheritedSettings(program));
}

// A reader such as `head` may close the pipe early.
process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  if (error.code !== 'EPIPE') throw error;
});

try {
  await program.parseAsync();
} catch (error) {
  if (error instanceof CommanderError) {
    process.exitCode = error.exitCode === 0 ? 0 : BAD_USAGE;
  } else {
    console.error(
      process.env.DRAGON_ONNX_DEBUG ? error : `dragon-onnx: ${printableLines(messageOf(error).trim())}`,
    );
    process.exitCode = BAD_INPUT;
  }
}
