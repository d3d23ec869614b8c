import { defineConfig } from 'vitest/config';

// These install the package, so they need the npm registry.
export default defineConfig({
  test: { include: ['test/package/**/*.test.ts'], testTimeout: 600_000, hookTimeout: 600_000, maxWorkers: 1 },
});
