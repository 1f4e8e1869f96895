import js from '@eslint/js';
import { defineConfig, globalIgnores } from 'eslint/config';
import { builtinModules } from 'node:module';
import ts from 'typescript-eslint';

const nodeModules = {
  regex: `^(node:.*|${builtinModules.join('|')})$`,
  message: 'This file also runs in browsers. Put code for Node in a file or folder named for Node.',
};
const namedForNode = ['**/node/**', '**/node.ts', '**/node-*.ts'];

/** Keeps imports running one way, and Node's modules out of code that browsers load. */
function layer(folder, above) {
  const upward = { regex: `^(\\.\\./)+(${above.join('|')})/`, message: `${folder}/ sits below this folder.` };
  const forbid = (...patterns) => ({ 'no-restricted-imports': ['error', { patterns }] });
  return [
    { files: [`${folder}/**`], rules: forbid(upward) },
    { files: [`${folder}/**`], ignores: namedForNode, rules: forbid(upward, nodeModules) },
  ];
}

export default defineConfig(
  globalIgnores(['**/dist', '**/build', 'out', 'prebuilds']),
  js.configs.recommended,
  ts.configs.recommended,
  { rules: { '@typescript-eslint/no-unused-vars': ['error', { argsIgnorePattern: '^_' }] } },
  {
    files: ['**/*.ts'],
    ignores: ['test/**'],
    rules: {
      eqeqeq: ['error', 'smart'],
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
    },
  },
  layer('graph', ['custom-ops', 'converters', 'training', 'cli']),
  layer('custom-ops', ['converters', 'training', 'cli']),
  layer('converters', ['training', 'cli']),
  layer('training', ['converters', 'cli']),
);
