// The manual's `sh` blocks must run in Windows PowerShell too, and npm's scripts in cmd.exe. A `bash` block is for Linux.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { CHECKOUT } from '../entry-points/project.js';

const read = (path: string) => readFileSync(join(CHECKOUT, path), 'utf8');
const PROGRAMS = ['cd', 'cp', 'dragon-onnx', 'git', 'mkdir', 'node', 'npm', 'npx', 'pip', 'python', 'winget'];

/** What is outside quotes and comments. PowerShell expands $ and ` inside double quotes as well. */
const bare = (line: string) => line.replace(/'[^']*'|"[^"$`]*"|(^|\s)#.*/g, '').trim();

const POWERSHELL_RULES: [string, (words: string) => boolean][] = [
  ['continues a line, or escapes', (words) => /[\\`]/.test(words)],
  ['chains, pipes or redirects', (words) => /[&|<>;]/.test(words)],
  ['uses a variable or ~', (words) => /\$|(^|\s)~/.test(words)],
  ['needs quotes around a comma, bracket or @', (words) => /[,(){}[\]]|\s@/.test(words)],
  ['needs quotes around --', (words) => / --( |$)/.test(words)],
  [
    'gives mkdir or cp a flag that PowerShell lacks',
    (words) => /^(mkdir -|cp -(?!r )|cp .*\/\. )/.test(words),
  ],
  ['is no command of PowerShell', (words) => !PROGRAMS.includes(words.split(' ')[0])],
];

const faultOf = (line: string) =>
  bare(line) && POWERSHELL_RULES.find(([, breaks]) => breaks(bare(line)))?.[0];

it('tells the commands that PowerShell would misread', () => {
  const wrong = [
    'npx a \\',
    'npm i && npm test',
    'A=1 npm test',
    'npx a --mean 1,2',
    'npx a > b',
    'mkdir -p a',
  ];
  expect([...wrong, 'npm start -- --steps 3', 'node "$HOME"'].filter((line) => !faultOf(line))).toEqual([]);
  expect(['npx a --mean "1,2"  # a, b', 'cp -r a b', "npx a 'x=[1]'", '# a | b'].filter(faultOf)).toEqual([]);
});

it("the manual's commands work in PowerShell", () => {
  const docs = readdirSync(join(CHECKOUT, 'docs'), { recursive: true, encoding: 'utf8' });
  const pages = [
    'README.md',
    ...docs.filter((name) => name.endsWith('.md')).map((name) => join('docs', name)),
  ];
  const lines = pages.flatMap((page) =>
    [...read(page).matchAll(/^ *```sh\n(.*?)^ *```/gms)].flatMap(([, code]) =>
      code.split('\n').map((line) => ({ page, line, fault: faultOf(line) })),
    ),
  );
  expect(lines.length).toBeGreaterThan(50);
  expect(lines.filter(({ fault }) => fault)).toEqual([]);
});

it("npm's scripts work in cmd.exe", () => {
  const scripts: string[] = Object.values(JSON.parse(read('package.json')).scripts);
  const portable = /^(eslint|node|npm|prettier|tsc|tsx|vite|vitest)( [^'$`|;*]*)?$/;
  expect(scripts.flatMap((script) => script.split(' && ')).filter((step) => !portable.test(step))).toEqual(
    [],
  );
});
