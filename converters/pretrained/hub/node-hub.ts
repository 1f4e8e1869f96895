import { existsSync } from 'node:fs';
import { mkdir } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { inFile, InputError, quote } from '../../../graph/errors.js';
import { cacheFolder } from '../../../graph/files/node-cache.js';
import { isFolder, readFileBytes, reasonOf, writeFilesAtomically } from '../../../graph/files/node-files.js';
import { checkOptions, checkValue, NAME, required } from '../../../graph/option-checks.js';
import { readWeights } from '../../readers/index.js';
import { checkHoldsWeights, type PretrainedBackbone } from '../backbone.js';
import {
  CONFIG_FILE,
  fromHub,
  HUB_CHECKS,
  isHubName,
  parseConfig,
  WEIGHTS_FILE,
  type HubOptions,
  type Store,
} from './hub.js';

export interface BackboneOptions extends HubOptions {
  /** The folder that keeps downloads. By default `DRAGON_ONNX_CACHE`, or `dragon-onnx` in the user's cache. */
  cache?: string;
}

const FILE_ENDING = /\.(safetensors|pth?|bin|pkl|npz|onnx)$/i;

function folderStore(folder: string): Store {
  return {
    read: (file) => readFileBytes(join(folder, file)).catch(() => undefined),
    async write(files) {
      try {
        await mkdir(folder, { recursive: true });
        await writeFilesAtomically(
          new Map(Array.from(files, ([file, bytes]) => [join(folder, file), bytes])),
        );
      } catch (cause) {
        const reason = reasonOf((cause as Error).cause ?? cause);
        throw new InputError(
          `Cannot keep the download in ${quote(folder)}: ${reason}. Set DRAGON_ONNX_CACHE to another folder.`,
          { cause },
        );
      }
    },
  };
}

async function fromDisk(path: string): Promise<PretrainedBackbone> {
  const file = (await isFolder(path)) ? join(path, WEIGHTS_FILE) : path;
  const bytes = await readFileBytes(file);
  inFile(file, () => checkHoldsWeights(bytes));
  const weights = inFile(file, () => readWeights(bytes));
  // Beside a file of another name, a config may be another model's.
  const beside = join(dirname(file), CONFIG_FILE);
  if (basename(file) !== WEIGHTS_FILE || !existsSync(beside)) return { weights };
  const text = await readFileBytes(beside);
  return { weights, config: inFile(beside, () => parseConfig(text)) };
}

/**
 * Opens a pretrained network for `createModel`.
 * @param source A safetensors file, a folder with `model.safetensors` and `config.json`, or a name on the Hugging Face
 * hub such as `timm/resnet18.a1_in1k`, which is downloaded once.
 */
export async function openBackbone(
  source: string,
  options: BackboneOptions = {},
): Promise<PretrainedBackbone> {
  checkValue('The backbone', source, required(NAME));
  checkOptions('options', options, { ...HUB_CHECKS, cache: NAME });
  if (existsSync(source) || FILE_ENDING.test(source)) return fromDisk(source);
  if (!isHubName(source))
    throw new InputError(
      `The backbone ${quote(source)} is neither a file nor a hub name, such as timm/resnet18.a1_in1k.`,
    );
  const { cache = cacheFolder(), endpoint = process.env.HF_ENDPOINT || undefined, onProgress } = options;
  return fromHub(source, folderStore(join(cache, 'hub', source)), { endpoint, onProgress });
}
