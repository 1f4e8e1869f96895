import js from '@eslint/js';
import { defineConfig, globalIgnores } from 'eslint/config';
import { builtinModules } from 'node:module';
import ts from 'typescript-eslint';

const nodeModules = {
  regex: `^(node:.*|${builtinModules.join('|')})$`,
  message: 'This file also runs in browsers. Put code for Node in a file or folder named for Node.',
};
const namedForNode = ['**/node/**', '**/node.ts', '**/node-*.ts'];

/** The entry points gather everything, so importing one from below makes a circle. */
function forbid(...patterns) {
  const entryPoints = {
    regex: '^(dragon-onnx(/|$)|(\\.\\.?/)+(browser|node|web|(training/)?public)\\.js$)',
    message: 'This is an entry point. Import from the file that defines the name.',
  };
  return { 'no-restricted-imports': ['error', { patterns: [entryPoints, ...patterns] }] };
}

/** The root's index.ts and convert.ts have namesakes below, so they are told by how far up they lie. */
const rootIndex = [1, 2, 3, 4, 5, 6].map((depth) => ({
  files: [`{graph,data,custom-ops,converters,training}/${'*/'.repeat(depth - 1)}*.ts`],
  rules: {
    '@typescript-eslint/no-restricted-imports': [
      'error',
      ...['index', 'convert'].map((file) => ({
        name: `${'../'.repeat(depth)}${file}.js`,
        message: 'This is an entry point.',
      })),
    ],
  },
}));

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
  rootIndex,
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
