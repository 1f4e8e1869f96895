import { expect, test } from 'vitest';
import { runtimeInfo } from '../../../custom-ops/node/index.js';
import { requires } from '../../support/requires.js';
import { execute, program } from './helpers.js';

requires('the native build', runtimeInfo().backend === 'native');

test.each(['terminate workers', 'exit during runs', 'finish without release'])(
  'a process can %s, and ends cleanly',
  async (scenario) => {
    expect(await execute(program('lifetime-program.ts', scenario))).toMatchObject({ status: 0, stderr: '' });
  },
);

test.each(['drop 3 GB of outputs', 'drop 3 GB of ever larger outputs'])(
  'a process can %s, and stays small',
  async (scenario) => {
    const { status, stdout } = await execute(program('lifetime-program.ts', scenario));
    expect(status).toBe(0);
    expect(Number.parseInt(stdout)).toBeLessThan(500);
  },
);
