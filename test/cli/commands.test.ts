import { spawnSync } from 'node:child_process';
import { mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { readNpy, writeNpy } from '../../graph/files/npy.js';
import { readNpz, writeNpz } from '../../graph/files/npz.js';
import { zeros } from '../../graph/tensor/tensor.js';
import { loadCase } from '../support/cases.js';
import { expectAllClose, expectClose } from '../support/compare.js';

const MAIN = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url));
const folder = mkdtempSync(join(tmpdir(), 'cli-'));
const detector = loadCase('nets/detector');
const [graph, weights] = [detector.path('graph.metatxt'), detector.path('weights.bin')];

/** Leaves out the notice of a machine that has no native kernels. */
function cli(...args: string[]) {
  const result = spawnSync(process.execPath, [MAIN, ...args], { cwd: folder, encoding: 'utf8' });
  return { ...result, stderr: result.stderr.replace(/^dragon-onnx: running on stock .*\n/m, '') };
}

const read = (name: string) => readFileSync(join(folder, name));
const write = (name: string, contents) => writeFileSync(join(folder, name), contents);

function json(...args: string[]) {
  const { status, stdout, stderr } = cli(...args, '--json');
  expect([status, stderr]).toEqual([0, '']);
  return JSON.parse(stdout);
}

beforeAll(() => {
  json('convert', graph, '--weights', weights, '-o', 'train.onnx');
  const inference = ['--phase', 'test', '--outputs', 'scores:0', '--input', 'data=float32:N,3,H,W'];
  json('convert', graph, '--weights', weights, ...inference, '-o', 'test.onnx');
  write('feeds.npz', writeNpz(new Map(Object.entries(detector.inputs))));
  write('image.npy', writeNpy(detector.inputs.data));
  write('doubles.npy', writeNpy(zeros('float64', [1, 5, 8, 8])));
  write('cut.bin', readFileSync(weights).subarray(0, 300));
});

afterAll(() => rmSync(folder, { recursive: true }));

describe('the command line', () => {
  it("converts a model that then gives Dragon's numbers, from .npz to .npz", () => {
    json('run', 'train.onnx', 'feeds.npz', '-o', 'results.npz');
    expectAllClose(Object.fromEntries(readNpz(read('results.npz'))), detector.outputs);
  });

  it('runs from .npy to .npy, and prints the same values as JSON', () => {
    expect(cli('run', 'test.onnx', 'image.npy', '-o', 'scores.npy').stdout).toMatch(
      /scores:0 +float32\[2,3,4,4\]/,
    );
    const { outputs } = json('run', 'test.onnx', '--input', 'data=image.npy');
    expectClose(readNpy(read('scores.npy')), outputs['scores:0'], 'scores', 0);
  });

  it('lists inputs, outputs and which operators are custom', () => {
    const { inputs, outputs } = json('inspect', 'test.onnx');
    expect(inputs).toEqual([{ name: 'data', type: 'float32', dims: ['N', 3, 'H', 'W'] }]);
    expect(outputs.map(({ name }) => name)).toEqual(['scores:0']);
    const { stdout } = cli('inspect', 'train.onnx');
    expect(stdout).toMatch(/SigmoidFocalLoss +1 +custom \(ai\.dragon\)/);
    expect(stdout).toMatch(/Conv +5\n/);
  });

  it('tells versions and devices', () => {
    // The machine's graphics drivers may write to stderr while an adapter is looked for.
    const { status, stdout } = cli('info', '--json');
    expect(status).toBe(0);
    expect(JSON.parse(stdout)).toMatchObject({
      onnxruntime: expect.stringMatching(/^1\./),
      devices: expect.arrayContaining(['cpu']),
    });
  });

  it.each([
    [['convert', 'absent.pbtxt', '-o', 'kept.onnx'], /'absent.pbtxt': no such file/],
    [['convert', graph, '--weights', 'cut.bin', '-o', 'kept.onnx'], /^dragon-onnx: 'cut.bin': /],
    [['convert', graph, '--weights', 'cut.bin', '-o', 'cut.bin'], /one of the files being read/],
    [['inspect', 'image.npy'], /'image.npy': This is not a whole ONNX model/],
    [['run', 'test.onnx', 'doubles.npy'], /'doubles.npy' is float64.*'data' takes float32\[N,3,H,W\]/],
    [['run', 'train.onnx', 'data=image.npy'], /No data was given for 'labels'/],
    [['run', 'train.onnx', 'feeds.npz', '-o', 'kept.npy'], /holds one array/],
  ])('exits 1 with one line, and writes nothing: %j', (args, message) => {
    write('kept.onnx', 'old');
    const before = readdirSync(folder);
    const { status, stdout, stderr } = cli(...args);
    expect(stderr).toMatch(message);
    expect([status, stdout, stderr.trimEnd().split('\n').length]).toEqual([1, '', 1]);
    expect([readdirSync(folder), `${read('kept.onnx')}`]).toEqual([before, 'old']);
  });

  it.each([
    [0, ['convert', '--help']],
    [2, ['transmute']],
    [2, ['convert', graph]],
    [2, ['convert', graph, '--input', 'data=float32:3x4', '-o', 'never.onnx']],
  ])('exits %i on %j', (code, args) => {
    expect(cli(...args).status).toBe(code);
  });

  it('keeps names from a file from driving the terminal', () => {
    write('odd.pbtxt', 'op { input: "x\\033[2J" output: "y\\n\\302\\233" type: "Relu" }');
    const printed = [
      cli('convert', 'odd.pbtxt', '--input', 'x\x1b[2J=float32:1', '-o', 'odd.onnx').stdout,
      cli('inspect', 'odd.onnx').stdout,
      cli('inspect', 'odd.onnx', '--json').stdout,
    ];
    for (const text of printed) {
      expect(text).toContain('x\\u001b[2J');
      expect(text.replaceAll('\n', '')).not.toMatch(/\p{Cc}/u);
    }
  });
});
