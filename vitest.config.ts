import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    // These only catch hangs: speed is measured in bench/.
    testTimeout: 120_000,
    hookTimeout: 300_000,
  },
});
