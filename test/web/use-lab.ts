import { afterAll, beforeAll } from 'vitest';
import type { WebSessionOptions } from '../../custom-ops/web/index.js';
import type { Tensors } from '../support/cases.js';
import { requires } from '../support/requires.js';
import { CHROMIUM, openLab, type InPage, type OpenLab } from './browser.js';

/** Call inside a `describe`: its tests share one page. */
export function useLab() {
  let lab: OpenLab;
  if (requires('Chromium', CHROMIUM)) {
    beforeAll(async () => void (lab = await openLab()));
    afterAll(() => lab?.close());
  }
  const inPage: InPage = (script, argument) => lab.inPage(script, argument);
  return {
    inPage,
    reload: () => lab.reload(),
    /** One run of a new session, and what the GPU did for it. */
    runInPage: (model: Uint8Array, feeds: Tensors, options: WebSessionOptions = { device: 'webgpu' }) =>
      inPage(({ runOnce }, given) => runOnce(...given), [model, feeds, options] as const),
  };
}
