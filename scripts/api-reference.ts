// Writes docs/api.md from the doc comments of what the package exports. With --check, fails if that file is stale.
import { readFileSync, writeFileSync } from 'node:fs';
import { format, resolveConfig } from 'prettier';
import ts from 'typescript';

const PAGE = 'docs/api.md';
const ENTRIES = { 'dragon-onnx': 'index.ts', 'dragon-onnx/node': 'node.ts', 'dragon-onnx/web': 'web.ts' };

const { config } = ts.readConfigFile('tsconfig.json', ts.sys.readFile);
const program = ts.createProgram(
  Object.values(ENTRIES),
  ts.parseJsonConfigFileContent(config, ts.sys, '.').options,
);
const checker = program.getTypeChecker();

function isOurs({ declarations = [] }: ts.Symbol): boolean {
  return declarations.some((node) => !node.getSourceFile().fileName.includes('node_modules'));
}

function isOnlyOurs({ declarations = [] }: ts.Symbol): boolean {
  return (
    declarations.length > 0 &&
    declarations.every((node) => !node.getSourceFile().fileName.includes('node_modules'))
  );
}

function commentOf(symbol: ts.Symbol): string {
  const tags = symbol
    .getJsDocTags(checker)
    .map(({ name, text = [] }) =>
      name === 'param'
        ? `\`${text[0].text}\`:${ts.displayPartsToString(text.slice(1))}`
        : `Throws ${ts.displayPartsToString(text)}`,
    );
  return [ts.displayPartsToString(symbol.getDocumentationComment(checker)), ...tags]
    .join(' ')
    .replace(/\s+/g, ' ')
    .trim();
}

/** As the source declares it, less its body, its comments and its modifiers. */
function declarationOf(symbol: ts.Symbol): string {
  const [node] = symbol.declarations!;
  const end =
    (node as ts.FunctionDeclaration).body?.pos ??
    (node as ts.PropertyDeclaration).initializer?.pos ??
    node.end;
  return node
    .getSourceFile()
    .text.slice(node.getStart(), end)
    .replace(/\/\*\*[^]*?\*\//g, '')
    .replace(/\s+/g, ' ')
    .replace(/\b(export|async|function|override|const|readonly(?= \w+\??:)) |[;=] ?$/g, '')
    .replace(/\( /g, '(')
    .replace(/, \)/g, ')')
    .trim();
}

function membersOf(symbol: ts.Symbol): ts.Symbol[] {
  const statics = symbol.flags & ts.SymbolFlags.Class ? checker.getTypeOfSymbol(symbol).getProperties() : [];
  const hidden = ts.ModifierFlags.Private | ts.ModifierFlags.Protected;
  return [...statics, ...checker.getDeclaredTypeOfSymbol(symbol).getProperties()].filter(
    (member) =>
      isOurs(member) &&
      !member.getJsDocTags().some(({ name }) => name === 'internal') &&
      !(ts.getCombinedModifierFlags(member.declarations![0]) & hidden),
  );
}

function hasMembers({ flags }: ts.Symbol): boolean {
  return !!(flags & (ts.SymbolFlags.Class | ts.SymbolFlags.Interface));
}

/** A type that is derived from a table in the source, which the reader does not have. */
function isComputed(symbol: ts.Symbol): boolean {
  return !!(symbol.flags & ts.SymbolFlags.TypeAlias) && /\b(typeof|keyof)\b/.test(declarationOf(symbol));
}

/** Each alternative of such a type: a name, or an object by its `type` and its other keys. */
function spelledOut(symbol: ts.Symbol): string {
  const whole = checker.getDeclaredTypeOfSymbol(symbol);
  const parts = whole.isUnion() ? whole.types : [whole];
  if (parts.every((part) => part.isStringLiteral()))
    return `One of ${parts
      .map(({ value }) => `\`'${value}'\``)
      .sort()
      .join(', ')}.`;
  if (!parts.every((part) => part.getProperty('type'))) return `\`${declarationOf(symbol)}\``;
  const rows = parts.map((part) => {
    const type = checker.typeToString(checker.getTypeOfSymbol(part.getProperty('type')!));
    const keys = part.getProperties().filter(({ name }) => name !== 'type');
    const others = keys
      .map(({ name, flags }) => (flags & ts.SymbolFlags.Optional ? `${name}?` : name))
      .sort();
    return `- \`{ type: ${type.replaceAll('"', "'")}, ${others.join(', ')} }\``;
  });
  return rows.sort().join('\n');
}

function describe(name: string, symbol: ts.Symbol): string[] {
  if (!isOurs(symbol)) return [`### ${name}`, "onnxruntime's own."];
  if (isComputed(symbol)) return [`### ${name}`, commentOf(symbol), spelledOut(symbol)];
  if (!hasMembers(symbol)) return [`### ${name}`, commentOf(symbol), `\`${declarationOf(symbol)}\``];
  const members = membersOf(symbol).map((member) => `- \`${declarationOf(member)}\` ${commentOf(member)}`);
  return [`### ${name}`, commentOf(symbol), members.join('\n')];
}

/** Each exported symbol, with its name and the entry points that have it. */
const exported = new Map<ts.Symbol, { name: string; entries: string[] }>();
for (const [entry, file] of Object.entries(ENTRIES)) {
  for (const alias of checker.getExportsOfModule(
    checker.getSymbolAtLocation(program.getSourceFile(file)!)!,
  )) {
    const symbol = alias.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(alias) : alias;
    exported.set(symbol, {
      name: alias.name,
      entries: [...(exported.get(symbol)?.entries ?? []), `\`${entry}\``],
    });
  }
}
const sections = new Map<string, string[]>();
for (const [symbol, { name, entries }] of [...exported].sort(([, a], [, b]) =>
  a.name.localeCompare(b.name, 'en'),
)) {
  const title = `## From ${entries.join(' or ')}`;
  sections.set(title, [...(sections.get(title) ?? []), ...describe(name, symbol)]);
}

/** The types of ours that these declarations name, however indirectly, but that no entry point exports. */
function mentionedBy(symbols: readonly ts.Symbol[]): ts.Symbol[] {
  const found = new Set(symbols);
  function visit(node: ts.Node): void {
    if (ts.isBlock(node)) return;
    const named = ts.isTypeReferenceNode(node) && checker.getSymbolAtLocation(node.typeName);
    const symbol = named && (named.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(named) : named);
    if (symbol && isOnlyOurs(symbol) && !(symbol.flags & ts.SymbolFlags.TypeParameter)) found.add(symbol);
    node.forEachChild(visit);
  }
  for (const symbol of found) {
    if (!isOurs(symbol) || isComputed(symbol)) continue;
    for (const shown of hasMembers(symbol) ? membersOf(symbol) : [symbol]) visit(shown.declarations![0]);
  }
  return [...found].slice(symbols.length).sort((a, b) => a.name.localeCompare(b.name, 'en'));
}

const introduction =
  'Made from the doc comments by `npm run docs`. `dragon-onnx/browser` has all of `dragon-onnx` and `dragon-onnx/web`.';
const blocks = [
  '# API reference',
  introduction,
  ...[...sections]
    .sort(([a], [b]) => a.replaceAll('`', ' ').localeCompare(b.replaceAll('`', ' '), 'en'))
    .flat(2),
  '## Types that these mention',
  'They are not exported.',
  ...mentionedBy([...exported.keys()]).flatMap((symbol) => describe(symbol.name, symbol)),
];
const page = await format(blocks.filter(Boolean).join('\n\n'), {
  ...(await resolveConfig(PAGE)),
  filepath: PAGE,
});
if (!process.argv.includes('--check')) writeFileSync(PAGE, page);
else if (readFileSync(PAGE, 'utf8') !== page) throw new Error(`${PAGE} is stale. Run \`npm run docs\`.`);
