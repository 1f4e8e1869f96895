import { existsSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { writeSafetensors } from '../../../graph/files/safetensors.js';
import { tensorOf } from '../../../graph/tensor/tensor.js';
import { openBackbone } from '../../../node.js';
import { temporaryFolder } from '../../custom-ops/node/helpers.js';
import { published, TIMM_CONFIG, useHub } from '../../support/backbones.js';
import { writeInto } from '../../support/pictures.js';

const weights = new Map([['w', tensorOf('float32', [2], [1, 2])]]);
const file = writeSafetensors(weights);

describe('openBackbone', () => {
  const cache = temporaryFolder();
  const hub = useHub({
    ...published('a/plain', file),
    ...published('a/again', file),
    ...published('a/moved', (response) =>
      response.writeHead(302, { location: '/a/plain/resolve/main/model.safetensors' }).end(),
    ),
    ...published('a/cut', (response) =>
      response
        .writeHead(200, { 'content-length': file.length })
        .write(file.subarray(0, 20), () => response.destroy()),
    ),
    ...published('a/short', file.subarray(0, -1)),
    ...published('a/portal', '<html>Sign in</html>'),
    ...published('a/busy', (response) => response.writeHead(503).end()),
    ...published('a/padded', file, { architecture: 'tf_mobilenetv3_large_100' }),
    '/a/bare/resolve/main/model.safetensors': file,
  });
  const open = (name: string, options = {}) =>
    openBackbone(name, { cache, endpoint: hub.endpoint, ...options });
  const asked = (name: string) => hub.requests.filter((path) => path.startsWith(`/${name}/`)).length;

  it('downloads a model once, with progress', async () => {
    const progress = [];
    for (let time = 0; time < 2; time++)
      expect(await open('a/plain', { onProgress: (now) => progress.push(now) })).toEqual({
        weights,
        config: TIMM_CONFIG,
      });
    expect([asked('a/plain'), progress]).toEqual([2, [{ loaded: file.length, total: file.length }]]);
    expect(readdirSync(join(cache, 'hub/a/plain'))).toEqual(['config.json', 'model.safetensors']);
  });

  it('follows a redirect, and does without a config', async () => {
    expect((await open('a/moved')).weights).toEqual(weights);
    expect(await open('a/bare')).toEqual({ weights, config: {} });
  });

  it('replaces a damaged download', async () => {
    await open('a/again');
    writeFileSync(join(cache, 'hub/a/again/model.safetensors'), file.subarray(0, 30));
    expect([(await open('a/again')).weights, asked('a/again')]).toEqual([weights, 4]);
  });

  it.each([
    ['a/cut', /Cannot download .*model.safetensors.*offline/],
    ['a/short', /model.safetensors.*safetensors file/],
    ['a/portal', /not a safetensors file/],
    ['a/busy', /answered 503/],
    ['a/absent', /no public model 'a\/absent'/],
  ])('keeps nothing of %s', async (name, message) => {
    await expect(open(name)).rejects.toThrow(message);
    expect(existsSync(join(cache, 'hub', name))).toBe(false);
  });

  it('refuses an architecture before it downloads the weights', async () => {
    await expect(open('a/padded')).rejects.toThrow(/'tf_mobilenetv3_large_100' is not supported/);
    expect(asked('a/padded')).toBe(1);
  });

  it('asks the hub for nothing but a name', async () => {
    const before = hub.requests.length;
    for (const name of ['resnet18', 'a/../b', '../b', 'a/b/c', 'a/b?c'])
      await expect(open(name)).rejects.toThrow(/neither a file nor a hub name/);
    await expect(open('a/missing.safetensors')).rejects.toThrow(/no such file/);
    expect(hub.requests.length).toBe(before);
  });

  it('reads a folder with its config, and a file of another name without', async () => {
    const own = join(cache, 'own');
    for (const name of ['model.safetensors', 'other.safetensors']) writeInto(join(own, name), file);
    writeInto(join(own, 'config.json'), `\ufeff${JSON.stringify(TIMM_CONFIG)}`);
    expect(await open(own)).toEqual({ weights, config: TIMM_CONFIG });
    expect(await open(join(own, 'other.safetensors'))).toEqual({ weights });
  });
});
