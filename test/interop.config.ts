import { join } from 'node:path';
import { defineConfig } from 'vitest/config';

// Checks against other people's programs, which .ci/run installs from Debian.
export default defineConfig({
  test: {
    include: ['test/interop/**/*.test.ts'],
    globalSetup: join(import.meta.dirname, 'harness/build.ts'),
    testTimeout: 90_000,
    hookTimeout: 90_000,
    maxWorkers: 2,
  },
});
