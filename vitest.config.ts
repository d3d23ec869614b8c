import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['{shared,services}/*/test/**/*.test.ts', 'test/{e2e,faults,docs}/**/*.test.ts'],
    testTimeout: 60_000,
    hookTimeout: 60_000,
    // Most tests wait on other processes, so more files than cores run well at once.
    maxWorkers: 3,
  },
});
