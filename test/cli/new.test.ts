import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { CLASSES } from '../../graph/metadata/pictures.js';
import { readModel } from '../../graph/onnx/read.js';
import { published, useHub } from '../support/backbones.js';
import { useCli } from '../support/cli.js';
import { blockScenes, COLORS, writeCoco } from '../support/pictures.js';

describe('new', () => {
  const hub = useHub({
    ...published('some/net'),
    ...published('some/gone', (response) => response.destroy()),
  });
  const env = { DRAGON_ONNX_CACHE: 'cache', HF_ENDPOINT: '' };
  const { folder, cli, json, read, refusal } = useCli(env);
  beforeAll(() => void (env.HF_ENDPOINT = hub.endpoint));

  it('downloads a backbone once, and makes a detector that train fits to its data', async () => {
    const { stdout, stderr } = await cli('new classifier --backbone some/net -o out/a.onnx');
    expect(stderr).toMatch(/Downloading some\/net[^]*20\/20 MB/);
    expect(stdout).toMatch(/^A classifier on a ResNet-10[^]*--size 64x64 --resize 80/);

    const made = await json('new retinanet --backbone some/net --resize 64 --set FPN.DIM=8 -o start.onnx');
    expect([made.backbone, made.files, made.stderr, hub.requests.length]).toEqual([
      'ResNet-10',
      ['start.onnx'],
      '',
      2,
    ]);
    await writeCoco(folder, 'train', blockScenes(2, 1));
    await json('train start.onnx --data train.json --steps 1 --batch-size 2 --threads 1 -o tuned.onnx');
    const tuned = readModel(read('tuned.onnx'));
    expect(CLASSES.read(tuned)!.names).toEqual(COLORS.slice(0, 2));
    expect(tuned.graph.initializers.get('bbox_head.cls_score.0.weight')!.dims).toEqual([18, 8, 3, 3]);
  });

  it('says what to do when the hub cannot be reached, and writes nothing', async () => {
    expect(await refusal('new fcos --backbone some/gone -o none.onnx')).toMatch(/Cannot download.*offline/);
    expect(['none.onnx', 'cache/hub/some/gone'].filter((path) => existsSync(join(folder, path)))).toEqual([]);
  });
});
