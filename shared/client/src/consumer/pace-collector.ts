import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';

type Collect = (options: { type: 'minor' }) => void;

const BYTES_PER_COLLECTION = 4 * 1024 * 1024;

let collect: Collect | undefined;
let uncollectedBytes = 0;

/**
 * Chunks lie outside the JavaScript heap, and V8 lets 64 MiB of spent ones pile up before it looks. A minor
 * collection frees them, and does not walk the application's heap. test/bench/large-frame.ts shows the gain.
 */
export function paceCollector(chunkBytes: number): void {
  uncollectedBytes += chunkBytes;
  if (uncollectedBytes < BYTES_PER_COLLECTION) return;
  uncollectedBytes = 0;
  collect ??= findCollector();
  collect({ type: 'minor' });
}

/** Only a context made under the flag has `gc`, so the application's own globals stay as they were. */
function findCollector(): Collect {
  if (globalThis.gc !== undefined) return globalThis.gc;
  try {
    setFlagsFromString('--expose-gc');
    const found: Collect = runInNewContext('gc');
    setFlagsFromString('--no-expose-gc');
    return found;
  } catch {
    // A runtime without these only holds more garbage.
    return (): void => {};
  }
}
