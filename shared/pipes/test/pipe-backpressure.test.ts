import { describe, expect, it } from 'vitest';
import { Pipe } from '../src/index.ts';
import { codeOf, counting, isPending } from './fixtures.ts';

describe('backpressure', () => {
  it('pauses at one mark and resumes at the other', async () => {
    const { reader, writer } = new Pipe({ pauseBytes: 10, resumeBytes: 4 });
    await writer.write(counting(9));
    const flush = writer.write(counting(1));
    await reader.read();
    reader.advanceTo(5);
    expect([await isPending(flush), writer.isPaused]).toEqual([true, true]);
    await reader.read();
    reader.advanceTo(0, 1);
    expect(await flush).toEqual({ isCompleted: false, isCanceled: false });
  });

  it('lets readAtLeast gather more than the pause mark', async () => {
    const { reader, writer } = new Pipe({ pauseBytes: 8 });
    const writing = (async () => {
      for (let count = 0; count < 10; count++) await writer.write(counting(10));
    })();
    expect((await reader.readAtLeast(100)).buffer.length).toBe(100);
    expect(await isPending(writing)).toBe(true);
    reader.advanceTo(100);
    await writing;
  });

  it('refuses marks that cannot work', () => {
    for (const options of [{ pauseBytes: 0 }, { pauseBytes: 8, resumeBytes: 8 }]) {
      expect(codeOf(() => new Pipe(options))).toBe('out_of_range');
    }
  });
});
