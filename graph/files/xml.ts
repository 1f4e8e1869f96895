import { parseXml, XmlElement } from '@rgrove/parse-xml';
import { InputError, messageOf, printable } from '../errors.js';
import { decodeUtf8 } from './bytes.js';
import { textEncodingOf, textOf } from './encoding.js';
import { checkLimit } from './limits.js';

export type { XmlElement };

/** Editors save a file as Unicode and leave its declaration, so that counts only where the bytes are not Unicode. */
function decode(bytes: Uint8Array): string {
  const text = textOf(bytes);
  const declared = /^\s*<\?xml[^>]*encoding\s*=\s*["']([\w-]+)/.exec(text)?.[1];
  if (!declared || textEncodingOf(bytes) !== 'utf-8' || decodeUtf8(bytes) !== undefined) return text;
  try {
    return new TextDecoder(declared).decode(bytes);
  } catch {
    return text;
  }
}

function checkNesting(element: XmlElement, depth: number): void {
  checkLimit('nesting', depth);
  for (const child of childrenOf(element)) checkNesting(child, depth + 1);
}

/** The root element. A DTD is not read, so no entity but XML's own five is expanded, and nothing is fetched. */
export function readXml(bytes: Uint8Array): XmlElement {
  checkLimit('xmlBytes', bytes.length);
  let root: XmlElement;
  try {
    // The last character is how DOS ended a file.
    root = parseXml(decode(bytes).trim().replace(/\cZ$/, '')).root!;
  } catch (cause) {
    const reason = cause instanceof RangeError ? 'it is nested too deeply' : messageOf(cause).split('\n')[0];
    throw new InputError(`This cannot be read as XML: ${printable(reason)}.`, { cause });
  }
  checkNesting(root, 1);
  return root;
}

/** Those of one name, in any letter case, if that is given in lower case. */
export function childrenOf(element: XmlElement | undefined, name?: string): XmlElement[] {
  return (element?.children ?? []).filter(
    (child): child is XmlElement =>
      child instanceof XmlElement && (name === undefined || child.name.toLowerCase() === name),
  );
}

export function childText(element: XmlElement | undefined, name: string): string | undefined {
  return childrenOf(element, name).at(0)?.text.trim();
}
