import { InputError, quote } from '../../../graph/errors.js';
import { checkOptions } from '../../../graph/option-checks.js';
import type { PretrainedBackbone } from '../backbone.js';
import { fromHub, HUB_CHECKS, isHubName, type HubOptions, type Store } from './hub.js';

export type BackboneOptions = HubOptions;

/** A page may have no cache, or no room in it. It then downloads each time. */
function browserStore(name: string): Store {
  const open = async (): Promise<Cache> => caches.open('dragon-onnx');
  const keyOf = (file: string): string => `/hub/${name}/${file}`;
  const read = async (file: string): Promise<Uint8Array | undefined> => {
    const found = await (await open()).match(keyOf(file));
    return found && new Uint8Array(await found.arrayBuffer());
  };
  const write: Store['write'] = async (files) => {
    for (const [file, bytes] of files)
      await (await open()).put(keyOf(file), new Response(bytes as Uint8Array<ArrayBuffer>));
  };
  return {
    read: (file) => read(file).catch(() => undefined),
    write: (files) => write(files).catch(() => undefined),
  };
}

/**
 * Opens a pretrained network for `createModel`.
 * @param source A safetensors file, or a name on the Hugging Face hub such as `timm/resnet18.a1_in1k`, which is
 * downloaded once into the browser's cache.
 */
export async function openBackbone(
  source: string | Blob,
  options: BackboneOptions = {},
): Promise<PretrainedBackbone> {
  checkOptions('options', options, HUB_CHECKS);
  if (source instanceof Blob) return { weights: await source.arrayBuffer() };
  if (typeof source === 'string' && isHubName(source)) return fromHub(source, browserStore(source), options);
  throw new InputError(
    `The backbone ${quote(String(source))} is neither a file nor a hub name, such as timm/resnet18.a1_in1k.`,
  );
}
