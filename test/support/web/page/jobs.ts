/** How a page with no driver gets its scripts: it asks its server for each, and sends the last one's outcome along. */

export interface Job {
  script: string;
  argument: unknown;
}

export type Outcome = { value: unknown } | { error: string };

export const JOBS_PATH = '/jobs';

const CHUNK = 2 ** 14;

function toBase64({ buffer, byteOffset, byteLength }: ArrayBufferView): string {
  const bytes = new Uint8Array(buffer, byteOffset, byteLength);
  let text = '';
  for (let i = 0; i < byteLength; i += CHUNK) text += String.fromCharCode(...bytes.subarray(i, i + CHUNK));
  return btoa(text);
}

/** JSON, with typed arrays and regular expressions. */
export function encode(message: Job | Outcome | null): string {
  // A Buffer has been through its toJSON by the time that it is the replacer's second argument.
  return JSON.stringify(message, function (this: Record<string, unknown>, key, value) {
    const given = this[key];
    if (given instanceof RegExp) return { regExp: given.source };
    return ArrayBuffer.isView(given)
      ? { typedArray: Reflect.get(given, Symbol.toStringTag), base64: toBase64(given) }
      : value;
  });
}

export function decode<T>(text: string): T {
  return JSON.parse(text, (_, value) => {
    if (value?.regExp) return new RegExp(value.regExp);
    if (!value?.typedArray) return value;
    return new (Reflect.get(globalThis, value.typedArray))(
      Uint8Array.from(atob(value.base64), (letter) => letter.charCodeAt(0)).buffer,
    );
  });
}

export async function takeJobs(lab: object): Promise<never> {
  for (let outcome: Outcome | null = null; ;) {
    const response: Response = await fetch(JOBS_PATH, { method: 'POST', body: encode(outcome) });
    const { script, argument }: Job = decode(await response.text());
    try {
      outcome = { value: await new Function(`return ${script}`)()(lab, argument) };
    } catch (error) {
      outcome = { error: String(error) };
    }
  }
}
