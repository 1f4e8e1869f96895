// Runs clang-format on the C++ and CUDA sources, with the flags given.
import { execFileSync, spawnSync } from 'node:child_process';

const listed = execFileSync('git', ['ls-files', '-z', '*.cc', '*.h', '*.cu', '*.cuh'], { encoding: 'utf8' });
const files = listed.split('\0').filter(Boolean);
const { status, error } = spawnSync('clang-format', [...process.argv.slice(2), ...files], {
  stdio: 'inherit',
});
if (error)
  console.error('The C++ sources need clang-format. Install it, as with `pip install "clang-format~=14.0"`.');
process.exitCode = status ?? 1;
