import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Contender, type ContenderName, type Python } from './contender.js';
import { writeTensors } from './tensor-folder.js';
import type { Workload } from './workload.js';

/** The files of a workload, and the processes that work on them. */
export class Track {
  private readonly folders: string[] = [];
  private readonly contenders: Contender[] = [];

  constructor(
    private readonly workload: Workload,
    private readonly python?: Python,
  ) {}

  async lay(scale: number): Promise<{ folder: string; bytesMoved?: number }> {
    const { model, tensors, bytesMoved } = await this.workload.prepare(scale, this.python?.program);
    const folder = mkdtempSync(join(tmpdir(), 'dragon-onnx-bench-'));
    this.folders.push(folder);
    writeFileSync(join(folder, 'model.onnx'), model);
    writeTensors(join(folder, 'inputs'), tensors);
    return { folder, bytesMoved };
  }

  enter(name: ContenderName, folder: string, purpose: 'time' | 'memory'): Contender {
    this.contenders.push(new Contender(name, this.workload, folder, this.python, purpose));
    return this.contenders.at(-1)!;
  }

  async clear(): Promise<void> {
    await Promise.all(this.contenders.map((contender) => contender.stop()));
    for (const folder of this.folders) rmSync(folder, { recursive: true });
  }
}
