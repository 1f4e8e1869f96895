import { Command } from 'commander';
import { runtimeInfo, webGpuInfo } from '../../custom-ops/node/index.js';
import { platformName } from '../../custom-ops/node/native/binaries.js';
import { table } from '../../graph/table.js';
import { jsonOption } from '../options.js';
import { print } from '../print.js';
import { packageVersion } from '../version.js';

const BACKENDS = {
  native: 'native kernels',
  stock: 'stock onnxruntime-node, running our ONNX functions',
  wasm: "onnxruntime-web's WebAssembly, running our ONNX functions",
};

async function info({ json }: { json?: boolean }): Promise<void> {
  const [runtime, webgpu] = [runtimeInfo(), await webGpuInfo()];
  const devices = [...runtime.devices, ...(webgpu.adapter === undefined ? [] : ['webgpu'])];
  const facts = { version: packageVersion(), node: process.versions.node, ...runtime, devices, webgpu };
  const rows = [
    ['dragon-onnx', facts.version],
    ['onnxruntime', facts.onnxruntime],
    ['Node', `${facts.node} on ${platformName()}`],
    ['Backend', BACKENDS[facts.backend]],
    ['', facts.notice],
    ['Instruction set', facts.bfloat16 ? `${facts.instructionSet}, with bfloat16` : facts.instructionSet],
    ['Op library', facts.opsLibrary],
    ['Runtime library', facts.runtimeLibrary],
    ['Devices', facts.devices.join(', ')],
    ['WebGPU adapter', webgpu.software ? `${webgpu.adapter} (software, not a GPU)` : webgpu.adapter],
    ['Process groups', facts.processGroups.join(', ')],
    ...facts.cudaProblems
      .filter((problem) => problem !== facts.notice)
      .map((problem, i) => [i ? '' : 'No CUDA', problem]),
    ['No WebGPU', webgpu.problem],
    ['No MPI', facts.mpiProblem],
  ];
  print(json, facts, table(rows.filter((row): row is string[] => Boolean(row[1]))));
}

export function infoCommand(): Command {
  return new Command('info')
    .description('show versions, devices and the instruction set')
    .addOption(jsonOption())
    .action(info);
}
