import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { runtimeInfo } from '../../custom-ops/node/index.js';
import { readModel } from '../../graph/onnx/read.js';
import { execute, program, temporaryFolder } from '../custom-ops/node/helpers.js';
import { requires } from '../support/requires.js';

const folder = temporaryFolder();

requires('the native build', runtimeInfo().backend === 'native');

test('even a short run of the example finds nine in ten unseen digits', async () => {
  const { status, stdout, stderr } = await execute(
    program('../../../models/digit-detector/main.ts', '--steps', '500', '--out', folder),
  );
  expect(status, stderr).toBe(0);
  const [precision, recall] = /precision (.+)%, recall (.+)%/.exec(stdout)!.slice(1).map(Number);
  expect(Math.min(precision, recall)).toBeGreaterThanOrEqual(90);
  expect(readFileSync(join(folder, 'detections.png')).subarray(1, 4).toString()).toBe('PNG');
  const { graph, functions } = readModel(readFileSync(join(folder, 'digit-detector.onnx')));
  expect([functions, graph.inputs.map(({ name }) => name)]).toEqual([[], ['image', 'im_info', 'grid_info']]);
});
