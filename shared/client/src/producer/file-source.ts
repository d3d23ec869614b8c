import { type Stats, statSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { messageOf, PenstockError } from '../penstock-error.ts';
import type { StreamSource } from './streamed-frame.ts';

const READ_BYTES = 256 * 1024;

/** Looks at the file at once, so that its frame keeps its place among the sends around it. */
export function fileSource(path: string | URL): { source: StreamSource; sizeBytes: number } {
  let stats: Stats;
  try {
    stats = statSync(path);
  } catch (error) {
    throw new PenstockError('source-failed', `cannot read ${path}: ${messageOf(error)}`, error);
  }
  if (!stats.isFile()) {
    throw new PenstockError(
      'source-failed',
      `${path} is not a regular file; use sendStream and give its size`,
    );
  }
  return { source: () => readUnchanged(path, stats), sizeBytes: stats.size };
}

/** Each piece lies in the same memory, and lasts until the next is asked for. */
async function* readUnchanged(path: string | URL, expected: Stats): AsyncGenerator<Buffer, void> {
  const file = await open(path);
  try {
    const buffer = Buffer.allocUnsafe(Math.min(READ_BYTES, expected.size + 1));
    for (;;) {
      const { bytesRead } = await file.read(buffer, 0, buffer.length, null);
      if (bytesRead === 0) break;
      yield buffer.subarray(0, bytesRead);
    }
    const { ino, mtimeMs } = await file.stat();
    if (ino !== expected.ino || mtimeMs !== expected.mtimeMs) {
      throw new Error(`${path} changed after it was queued; send it again`);
    }
  } finally {
    await file.close();
  }
}
