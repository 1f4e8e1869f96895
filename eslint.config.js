import js from '@eslint/js';
import { defineConfig, globalIgnores } from 'eslint/config';
import { builtinModules } from 'node:module';
import ts from 'typescript-eslint';

const nodeModules = {
  regex: `^(node:.*|${builtinModules.join('|')})$`,
  message: 'This file also runs in browsers. Put code for Node in a file or folder named for Node.',
};
const namedForNode = ['**/node/**', '**/node.ts', '**/node-*.ts'];

/**
 * Keeps imports running one way, and Node's modules out of code that browsers load.
 * `floors` maps each subfolder that has its place in an order to the subfolders above it.
 */
function layer(folder, above, floors = {}) {
  return [
    [folder, []],
    ...Object.entries(floors).map(([floor, over]) => [`${folder}/${floor}`, over]),
  ].flatMap(([path, over]) => {
    const regex = `^(\\.\\./)+(${[...above, ...over].join('|')})/`;
    const upward = { regex, message: `${path}/ sits below this folder.` };
    const forbid = (...patterns) => ({ 'no-restricted-imports': ['error', { patterns }] });
    return [
      { files: [`${path}/**`], rules: forbid(upward) },
      { files: [`${path}/**`], ignores: namedForNode, rules: forbid(upward, nodeModules) },
    ];
  });
}

const TOP = ['cli', 'models', 'bench', 'test'];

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
  layer('graph', ['custom-ops', 'data', 'converters', 'training', ...TOP], { rewrite: ['opset'] }),
  layer('data', ['custom-ops', 'converters', 'training', ...TOP]),
  layer('custom-ops', ['data', 'converters', 'training', ...TOP], {
    definitions: ['layers', 'webgpu', 'node', 'web'],
    layers: ['webgpu', 'node', 'web'],
    webgpu: ['node', 'web'],
  }),
  layer('converters', ['training', ...TOP], {
    lowerings: ['readers', 'dragon-graph'],
    network: ['readers', 'dragon-graph'],
  }),
  layer('training', ['converters', ...TOP], {
    prepare: ['step', 'tasks', 'trainer', 'predictor'],
    autodiff: ['step', 'tasks', 'trainer', 'predictor'],
    step: ['tasks', 'trainer', 'predictor'],
    tasks: ['trainer', 'predictor'],
    trainer: ['predictor'],
  }),
);
