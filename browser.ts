// All that runs in a browser. The build bundles it into dist/browser/, for pages with no bundler.
export * from './index.js';
export * from './web.js';
