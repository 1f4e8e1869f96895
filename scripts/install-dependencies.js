// Installs what the lock file lists, unless it is there. Plain JavaScript, since nothing is installed yet.
import { spawnSync } from 'node:child_process';
import process from 'node:process';

const npm = (command, stdio) => spawnSync(`npm ${command}`, { shell: true, stdio }).status;

// onnxruntime-node is optional, so npm drops it where its install script fails, and a bare `npm ls` is content.
if (npm('ls') !== 0 || npm('ls onnxruntime-node') !== 0) {
  process.stderr.write('dragon-onnx: installing the dependencies...\n');
  process.exitCode = npm('ci --include=dev --include=optional --ignore-scripts', 'inherit') ?? 1;
}
