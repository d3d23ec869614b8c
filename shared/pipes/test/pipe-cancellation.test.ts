import { getEventListeners } from 'node:events';
import { describe, expect, it } from 'vitest';
import { Pipe } from '../src/index.ts';

describe('cancellation', () => {
  it('ends the waiting read, or else the next one, and no other', async () => {
    const { reader, writer } = new Pipe();
    const read = reader.read();
    reader.cancelPendingRead();
    expect((await read).isCanceled).toBe(true);
    await writer.write('a');
    reader.cancelPendingRead();
    expect((await reader.read()).isCanceled).toBe(true);
    expect(await reader.read()).toMatchObject({ isCanceled: false, buffer: { length: 1 } });
  });

  it('ends the waiting flush, or else the next one, and keeps the bytes', async () => {
    const { reader, writer } = new Pipe({ pauseBytes: 1 });
    const flush = writer.write('a');
    writer.cancelPendingFlush();
    expect((await flush).isCanceled).toBe(true);
    writer.cancelPendingFlush();
    expect((await writer.write('b')).isCanceled).toBe(true);
    expect(String(reader.tryRead().buffer)).toBe('ab');
  });

  it('rejects each kind of wait by a signal, and loses nothing', async () => {
    const { reader, writer } = new Pipe({ pauseBytes: 2 });
    for (const wait of [
      (options) => reader.read(options),
      (options) => writer.write('ab', options),
      (options) => reader.readAtLeast(9, options),
      (options) => writer.delivered(options),
      (options) => writer.end(options),
    ]) {
      const controller = new AbortController();
      const waiting = wait({ signal: controller.signal });
      controller.abort('enough');
      await expect(waiting).rejects.toBe('enough');
    }
    expect(String((await reader.read()).buffer)).toBe('ab');
  });

  it('writes nothing under a signal that is already aborted', async () => {
    const { reader, writer } = new Pipe();
    await expect(writer.write('a', { signal: AbortSignal.abort('late') })).rejects.toBe('late');
    writer.complete();
    expect((await reader.read()).buffer.length).toBe(0);
  });

  it('leaves no listener on a signal', async () => {
    const { reader, writer } = new Pipe();
    const { signal } = new AbortController();
    await Promise.all([reader.read({ signal }), writer.write('a', { signal })]);
    expect(getEventListeners(signal, 'abort')).toEqual([]);
  });
});
