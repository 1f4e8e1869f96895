// Downloads a backbone from the Hugging Face hub, once.
import { inFile, InputError, messageOf, printable, quote } from '../../../graph/errors.js';
import { concatBytes } from '../../../graph/files/bytes.js';
import { textOf } from '../../../graph/files/encoding.js';
import { readSafetensors } from '../../../graph/files/safetensors.js';
import { OBJECT, FUNCTION, NAME } from '../../../graph/option-checks.js';
import type { PretrainedBackbone } from '../backbone.js';
import { readTimmConfig } from '../timm-config.js';

export const [WEIGHTS_FILE, CONFIG_FILE] = ['model.safetensors', 'config.json'];

const HUB = 'https://huggingface.co';
const LONGEST_SILENCE_MS = 30_000;

export interface HubOptions {
  /** The hub's address, or a mirror's. In Node, `HF_ENDPOINT` gives the default. */
  endpoint?: string;
  /** Called while the weights are downloaded. `total` is absent where the server does not say. */
  onProgress?: (progress: { loaded: number; total?: number }) => void;
}

export const HUB_CHECKS = { endpoint: NAME, onProgress: FUNCTION };

/** Where the files of one model are kept. */
export interface Store {
  read(file: string): Promise<Uint8Array | undefined>;
  /** In their order, and each whole or not at all. */
  write(files: ReadonlyMap<string, Uint8Array>): Promise<void>;
}

export function isHubName(name: string): boolean {
  return /^\w[\w.-]*\/\w[\w.-]*$/.test(name);
}

export function parseConfig(bytes: Uint8Array): object {
  try {
    const config: unknown = JSON.parse(textOf(bytes));
    if (OBJECT.accepts(config)) return config as object;
  } catch {
    // Reported below.
  }
  throw new InputError('This is not a JSON object.');
}

/** Undefined where the hub has no such file. It answers 401 for a model that does not exist. */
async function get(url: string, onProgress?: HubOptions['onProgress']): Promise<Uint8Array | undefined> {
  const stop = new AbortController();
  const watch = (): ReturnType<typeof setTimeout> =>
    setTimeout(
      () => stop.abort(new Error(`no answer for ${LONGEST_SILENCE_MS / 1000} seconds`)),
      LONGEST_SILENCE_MS,
    );
  let timer = watch();
  try {
    const response = await fetch(url, { signal: stop.signal });
    if ([401, 403, 404].includes(response.status)) return undefined;
    if (!response.ok) throw new Error(`the server answered ${response.status}`);
    const total = Number(response.headers.get('content-length')) || undefined;
    const [reader, chunks] = [response.body!.getReader(), [] as Uint8Array[]];
    for (let loaded = 0; ;) {
      const { done, value } = await reader.read();
      if (done) return concatBytes(chunks);
      clearTimeout(timer);
      timer = watch();
      chunks.push(value);
      loaded += value.length;
      onProgress?.({ loaded, total });
    }
  } catch (cause) {
    const inner = (cause as Error).cause as { message?: string; code?: string } | undefined;
    const reason = inner?.message || inner?.code || messageOf(cause);
    throw new InputError(
      `Cannot download ${quote(url)}: ${printable(reason)}. If you are offline or behind a proxy, ` +
        `fetch ${WEIGHTS_FILE} and ${CONFIG_FILE} some other way, and give their folder as the backbone.`,
      { cause },
    );
  } finally {
    clearTimeout(timer);
    stop.abort();
  }
}

/** Undefined unless the files are there and whole. */
async function stored(store: Store): Promise<PretrainedBackbone | undefined> {
  const [weights, config] = await Promise.all([WEIGHTS_FILE, CONFIG_FILE].map((file) => store.read(file)));
  try {
    return weights && config && { weights: readSafetensors(weights).tensors, config: parseConfig(config) };
  } catch (error) {
    if (error instanceof InputError) return undefined;
    throw error;
  }
}

export async function fromHub(
  name: string,
  store: Store,
  { endpoint = HUB, onProgress }: HubOptions,
): Promise<PretrainedBackbone> {
  const kept = await stored(store);
  if (kept) return kept;
  const urlOf = (file: string): string => `${endpoint.replace(/\/+$/, '')}/${name}/resolve/main/${file}`;
  const configFile = (await get(urlOf(CONFIG_FILE))) ?? new TextEncoder().encode('{}');
  const config = inFile(urlOf(CONFIG_FILE), () => parseConfig(configFile));
  // A network that is not supported is refused before its weights are downloaded.
  inFile(name, () => readTimmConfig(config));
  const weightsFile = await get(urlOf(WEIGHTS_FILE), onProgress);
  if (!weightsFile)
    throw new InputError(
      `${quote(endpoint)} has no public model ${quote(name)} with a ${WEIGHTS_FILE}. Check the name: it has the form of timm/resnet18.a1_in1k.`,
    );
  const { tensors } = inFile(urlOf(WEIGHTS_FILE), () => readSafetensors(weightsFile));
  await store.write(
    new Map([
      [CONFIG_FILE, configFile],
      [WEIGHTS_FILE, weightsFile],
    ]),
  );
  return { weights: tensors, config };
}
