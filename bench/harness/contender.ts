// Each contender has a process of its own, so that its memory and its thread pool are its own too.
import { spawn, spawnSync, type ChildProcessByStdio } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdtempSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import type { Readable, Writable } from 'node:stream';
import { fileURLToPath } from 'node:url';
import { readTensors } from './tensor-folder.js';
import { THREADS, type Tensors, type Workload } from './workload.js';

export type ContenderName = 'ours' | 'pytorch' | 'compiled' | 'stock';

type Command = 'load' | 'start' | 'collect' | 'time' | 'save' | 'gradients' | 'exact gradients';

export interface Python {
  program: string;
  torchVersion: string;
}

/** By default glibc hands large blocks back to the system, and PyTorch spends most of a step on page faults. */
const KEEP_FREED_MEMORY = { MALLOC_MMAP_MAX_: '0', MALLOC_TRIM_THRESHOLD_: String(2 ** 40) };

const beside = (file: string): string => fileURLToPath(new URL(file, import.meta.url));

/** The first of $PYTHON, python3 and the system's that has torch and torchvision. */
export function findPython(): Python | undefined {
  for (const program of [process.env.PYTHON ?? 'python3', '/usr/bin/python3']) {
    const { status, stdout } = spawnSync(program, [
      '-c',
      'import torch, torchvision; print(torch.__version__)',
    ]);
    if (status === 0) return { program, torchVersion: stdout.toString().trim() };
  }
  return undefined;
}

/** A line of JSON, `[command, argument]`, is answered by a line with a list of times. */
export class Contender {
  private readonly child: ChildProcessByStdio<Writable, Readable, null>;
  private readonly replies: AsyncIterator<string>;
  private readonly ended: Promise<unknown>;
  private idleBytes = 0;

  constructor(
    readonly name: ContenderName,
    workload: Workload,
    private readonly folder: string,
    python: Python | undefined,
    purpose: 'time' | 'memory',
  ) {
    const [program, ...rest] =
      name === 'pytorch' || name === 'compiled'
        ? [python!.program, beside('peer.py'), name, JSON.stringify(workload.peer), String(THREADS)]
        : [process.execPath, ...process.execArgv, '--expose-gc', beside('worker.ts'), name, workload.name];
    const { instructionSet } = workload;
    const limits = instructionSet && {
      DRAGON_ONNX_ISA: instructionSet,
      ATEN_CPU_CAPABILITY: instructionSet,
      DNNL_MAX_CPU_ISA: instructionSet.toUpperCase(),
    };
    this.child = spawn(program, [...rest, folder], {
      stdio: ['pipe', 'pipe', 'inherit'],
      env: { ...process.env, ...(purpose === 'time' && KEEP_FREED_MEMORY), ...limits },
    });
    this.ended = once(this.child, 'close');
    // A process that has died is reported by `ask`.
    this.child.stdin.on('error', () => {});
    this.replies = createInterface({ input: this.child.stdout })[Symbol.asyncIterator]();
  }

  /** Builds the step and returns the results of its first call. */
  async start(): Promise<Tensors> {
    await this.ask('load');
    await this.ask('collect');
    this.idleBytes = this.memory('VmRSS');
    await this.ask('start');
    return this.saved('save');
  }

  /** PyTorch also gives them in float64. */
  gradients(exact: boolean = false): Promise<Tensors> {
    return this.saved(exact ? 'exact gradients' : 'gradients');
  }

  /** Milliseconds of each of the steps that fit in `seconds`; there is at least one. */
  time(seconds: number): Promise<number[]> {
    return this.ask('time', seconds);
  }

  /** Over some steps, above the process with only its inputs loaded. NaN where there is no /proc. */
  async peakBytes(): Promise<number> {
    if (Number.isNaN(this.idleBytes)) return NaN;
    await this.ask('collect');
    writeFileSync(`/proc/${this.child.pid}/clear_refs`, '5');
    for (let turn = 0; turn < 3; turn++) await this.time(0.1);
    return this.memory('VmHWM') - this.idleBytes;
  }

  async stop(): Promise<void> {
    this.child.kill();
    await this.ended;
  }

  private memory(field: string): number {
    const path = `/proc/${this.child.pid}/status`;
    return existsSync(path)
      ? 1024 * Number(readFileSync(path, 'utf8').match(`${field}:\\s*(\\d+)`)![1])
      : NaN;
  }

  private async saved(command: Command): Promise<Tensors> {
    const folder = mkdtempSync(join(this.folder, this.name));
    await this.ask(command, join(folder, 'results'));
    return readTensors(join(folder, 'results'));
  }

  private async ask(command: Command, argument?: unknown): Promise<number[]> {
    this.child.stdin.write(`${JSON.stringify([command, argument])}\n`);
    const { value, done } = await this.replies.next();
    if (done) throw new Error(`The process of the contender '${this.name}' ended early.`);
    return JSON.parse(value);
  }
}
