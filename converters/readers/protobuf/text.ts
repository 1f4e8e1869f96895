import { InputError, quote } from '../../../graph/errors.js';
import { concatBytes, encodeUtf8 } from '../../../graph/files/bytes.js';
import { checkLimit } from '../../../graph/files/limits.js';
import { unescapeBytes } from './escapes.js';
import { Message, type Field } from './message.js';

const NAME = /[A-Za-z_]\w*/y;
const WORD = /[\w.+-]+/y;
const REST_OF_LINE = /[^\r\n]*/y;
/** Beyond ASCII blanks: what web pages and word processors leave behind, and DOS's end-of-file mark. */
const OTHER_BLANK = /[\s\u200b\x1a]/; // eslint-disable-line no-control-regex
const LONGEST_EXCERPT = 40;
const CLOSERS = new Map([
  ['{', '}'],
  ['<', '>'],
]);

const lenientUtf8 = new TextDecoder('utf-8', { ignoreBOM: true });

/** Parses protobuf's text format, which needs no schema. */
export function parseText(text: string): Message {
  return new TextParser(text).parse();
}

class TextParser {
  private position = 0;
  private line = 1;
  private fieldCount = 0;

  constructor(private readonly text: string) {}

  parse(): Message {
    const fields: Field[] = [];
    while (this.peek() !== '') this.readField(fields, 0);
    return new Message(fields);
  }

  private readField(fields: Field[], depth: number): void {
    const name = this.match(NAME) ?? this.fail('a field name');
    const hasColon = this.accept(':');
    const isList = this.accept('[');
    while (!(isList && this.accept(']'))) {
      checkLimit('fields', ++this.fieldCount);
      fields.push({ name, line: this.line, value: this.readValue(name, hasColon, depth), wasRead: false });
      if (!isList) break;
      if (!this.accept(',') && this.peek() !== ']') this.fail(`',' or ']'`);
    }
    if (!this.accept(',')) this.accept(';');
  }

  private readValue(name: string, hasColon: boolean, depth: number): Field['value'] {
    const closer = CLOSERS.get(this.peek());
    if (closer) return this.readBlock(name, closer, depth + 1);
    if (!hasColon) this.fail(`':' or '{' after ${quote(name)}`);
    if (this.atString()) return this.readString();
    return { word: this.match(WORD) ?? this.fail(`a value for ${quote(name)}`) };
  }

  private readBlock(name: string, closer: string, depth: number): Message {
    checkLimit('nesting', depth);
    const openedOn = this.line;
    const fields: Field[] = [];
    this.position++;
    while (!this.accept(closer)) {
      if (this.peek() === '') this.fail(`the '${closer}' that closes ${quote(name)} of line ${openedOn}`);
      this.readField(fields, depth);
    }
    return new Message(fields);
  }

  private atString(): boolean {
    const next = this.peek();
    return next === '"' || next === "'";
  }

  /** Adjacent literals are one string. */
  private readString(): string {
    const { line } = this;
    const literals: string[] = [];
    while (this.atString()) literals.push(this.readLiteral());
    if (!literals.some((literal) => literal.includes('\\'))) return literals.join('');
    const parts = literals.map(
      (literal) =>
        unescapeBytes(encodeUtf8(literal)) ??
        refuse(line, 'valid escapes (write a backslash as two)', literal),
    );
    return lenientUtf8.decode(concatBytes(parts));
  }

  private readLiteral(): string {
    const { text } = this;
    const mark = text[this.position++];
    const start = this.position;
    while (text[this.position] !== mark) {
      if (text[this.position] === '\\') this.position++;
      const next = text[this.position];
      if (next === undefined || next === '\n' || next === '\r') this.fail(`a closing ${mark}`);
      this.position++;
    }
    return text.slice(start, this.position++);
  }

  /** The next character that is neither blank nor in a comment; empty at the end. */
  private peek(): string {
    for (const { text } = this; this.position < text.length; this.position++) {
      const next = text[this.position];
      if (next === ' ') continue;
      if (next === '\n' || (next === '\r' && text[this.position + 1] !== '\n')) this.line++;
      else if (next === '#') this.position += this.lookAt(REST_OF_LINE)!.length - 1;
      else if ((next > ' ' && next <= '~') || !OTHER_BLANK.test(next)) return next;
    }
    return '';
  }

  private accept(character: string): boolean {
    const found = this.peek() === character;
    if (found) this.position++;
    return found;
  }

  private lookAt(pattern: RegExp): string | undefined {
    pattern.lastIndex = this.position;
    return pattern.test(this.text) ? this.text.slice(this.position, pattern.lastIndex) : undefined;
  }

  private match(pattern: RegExp): string | undefined {
    this.peek();
    const token = this.lookAt(pattern);
    this.position += token?.length ?? 0;
    return token;
  }

  private fail(expected: string): never {
    if (this.position < this.text.length) refuse(this.line, expected, this.lookAt(REST_OF_LINE)!);
    throw new InputError(
      `The graph is truncated: it ends on line ${this.line}, before ${expected}. Copy or download it again.`,
    );
  }
}

function refuse(line: number, expected: string, found: string): never {
  const instead = found ? quote(found.slice(0, LONGEST_EXCERPT)) : 'the end of the line';
  throw new InputError(`Line ${line} of the graph: expected ${expected}, found ${instead}.`);
}
