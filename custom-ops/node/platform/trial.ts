// A fault in native code ends the process. So binaries that have never run on their system first run in a child.
import { spawnSync, type SpawnSyncReturns } from 'node:child_process';
import { createHash } from 'node:crypto';
import { mkdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { cpus, release } from 'node:os';
import { dirname, join } from 'node:path';
import { printable } from '../../../graph/errors.js';
import { cacheFolder } from '../../../graph/files/node-cache.js';
import { packageRoot } from '../native/binaries.js';
import { howToReplaceKernels } from './advice.js';

/** The last line of the program's output where all went well. */
export const PASSED = 'passed';

/** Its exit status where the loader refuses the binaries. It has then printed the notice. */
export const NOT_LOADED = 20;

const TIMEOUT_SECONDS = 60;

interface Verdict {
  version: 1;
  /** Absent where they passed. */
  failure?: string;
}

function isTried(): boolean {
  const setting = process.env.DRAGON_ONNX_TRIAL;
  return setting === 'on' || (setting !== 'off' && process.platform !== 'linux');
}

/** Named after whatever could change the verdict. onnxruntime's library is too large to read at every start. */
function verdictPath(binaries: string[], runtime: string): string {
  const hash = createHash('sha256');
  for (const path of binaries) hash.update(readFileSync(path));
  const { execPath, version, env } = process;
  const setting = [runtime, statSync(runtime).size, execPath, version, release(), cpus()[0]?.model];
  hash.update(JSON.stringify([...setting, env.DRAGON_ONNX_ISA || '']));
  return join(cacheFolder(), 'trials', `${hash.digest('hex').slice(0, 16)}.json`);
}

function recall(path: string): Verdict | undefined {
  try {
    const verdict = JSON.parse(readFileSync(path, 'utf8')) as Verdict;
    return verdict.version === 1 ? verdict : undefined;
  } catch {
    return undefined;
  }
}

/** False where the disk refuses, and the next process then tries again. So it does after a torn write. */
function remember(path: string, verdict: Verdict): boolean {
  try {
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, JSON.stringify(verdict));
    return true;
  } catch {
    return false;
  }
}

function runProgram(): SpawnSyncReturns<string> {
  // It trains, so it stands above this folder.
  return spawnSync(process.execPath, [join(packageRoot(), 'dist', 'cli', 'trial.js')], {
    env: { ...process.env, DRAGON_ONNX_TRIAL: 'off', ELECTRON_RUN_AS_NODE: '1', NODE_OPTIONS: '' },
    stdio: ['ignore', 'pipe', 'ignore'],
    encoding: 'utf8',
    timeout: TIMEOUT_SECONDS * 1000,
    killSignal: 'SIGKILL',
    windowsHide: true,
  });
}

/** As Windows reports Ctrl-C. */
const STATUS_CONTROL_C_EXIT = 0xc000013a;

const timedOut = (error: NodeJS.ErrnoException): boolean => error.code === 'ETIMEDOUT';

/** Undefined where the program passed. */
function failureOf({ error, status, signal, stdout }: SpawnSyncReturns<string>): string | undefined {
  if (error) return timedOut(error) ? `no answer in ${TIMEOUT_SECONDS} seconds` : error.message;
  const said = stdout.trim().split('\n').at(-1);
  if (status === 0 && said === PASSED) return undefined;
  return status === 1 && said ? printable(said) : `it ended with ${signal ?? `status ${status}`}`;
}

/** Whether something other than the binaries kept the program from finishing. */
function wasHindered({ error, status, signal }: SpawnSyncReturns<string>): boolean {
  if (error) return !timedOut(error);
  return ['SIGINT', 'SIGTERM', 'SIGHUP'].includes(signal ?? '') || status === STATUS_CONTROL_C_EXIT;
}

function notice(failure: string | undefined, keptIn?: string): string | undefined {
  const again = keptIn ? ` To repeat it, delete ${keptIn}.` : '';
  return (
    failure &&
    `The native kernels failed their trial in a child process (${failure}).${again} ${howToReplaceKernels()}`
  );
}

/** Why the binaries are not to be loaded, with the remedy. */
export function trialProblem(binaries: string[], runtime: string): string | undefined {
  if (!isTried()) return undefined;
  const path = verdictPath(binaries, runtime);
  const known = recall(path);
  if (known) return notice(known.failure, path);
  const result = runProgram();
  // Not remembered, since installing a system library may mend it.
  if (result.status === NOT_LOADED) return result.stdout.trim();
  const failure = failureOf(result);
  const isKept = !wasHindered(result) && remember(path, { version: 1, failure });
  return notice(failure, isKept ? path : undefined);
}
