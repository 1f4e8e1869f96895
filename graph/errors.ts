/** A fault in what the user gave us. Its message names the cause and the way out, so it needs no stack. */
export class InputError extends Error {
  override name = 'InputError';
}

/** Escapes control and direction characters, so that text from a file cannot drive a terminal. */
export function printable(text: string): string {
  return text.replace(
    /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

const LONGEST_QUOTE = 200;

/** A name from a user's file, ready for a message. */
export function quote(name: string): string {
  return `'${printable(name.length > LONGEST_QUOTE ? `${name.slice(0, LONGEST_QUOTE)}...` : name)}'`;
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** Runs `read`, and puts the file's name before any complaint about its content. */
export function inFile<T>(path: string, read: () => T): T {
  try {
    return read();
  } catch (cause) {
    throw cause instanceof InputError ? new InputError(`${quote(path)}: ${cause.message}`, { cause }) : cause;
  }
}
