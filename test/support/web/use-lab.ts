import { afterAll, beforeAll, expect } from 'vitest';
import type { WebSessionOptions } from '../../../custom-ops/web/index.js';
import { sandwich } from '../../custom-ops/web/models.js';
import type { Tensors } from '../cases.js';
import { requires } from '../requires.js';
import { CHROMIUM, openLab, type InPage, type LabOptions, type OpenLab } from './browser.js';
import { FIREFOX, LAVAPIPE, openFirefoxLab } from './firefox.js';

const BROWSERS = {
  Chromium: { needs: 'Chromium', present: CHROMIUM, open: openLab },
  Firefox: { needs: "Firefox and Mesa's lavapipe", present: FIREFOX && LAVAPIPE, open: openFirefoxLab },
};

/**
 * Call inside a `describe`: its tests share one page. onnxruntime drops its device with its last session;
 * `keepDevice` holds one open, so that they share compiled shaders too, and checks that no buffer outlives it.
 */
export function useLab({
  keepDevice = false,
  browser = 'Chromium',
  ...options
}: LabOptions & { keepDevice?: boolean; browser?: keyof typeof BROWSERS } = {}) {
  const { needs, present, open } = BROWSERS[browser];
  let lab: OpenLab;
  if (requires(needs, present)) {
    beforeAll(async () => {
      lab = await open(options);
      if (keepDevice)
        await lab.inPage(
          ({ held, createSession }, model) => createSession(model).then((session) => held.push(session)),
          sandwich,
        );
    });
    afterAll(async () => {
      const released = lab?.inPage(
        async ({ held, liveBuffers }) => (await held.pop()?.release(), liveBuffers()),
      );
      const left = await released?.finally(() => lab.close());
      if (keepDevice) expect(left).toBe(0);
    });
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
