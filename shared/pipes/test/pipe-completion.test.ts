import { describe, expect, it } from 'vitest';
import { Pipe } from '../src/index.ts';
import { counting, isPending, poolOf } from './fixtures.ts';

const failure = new Error('broken');

describe('completion', () => {
  it("gives the reader the bytes before the writer's error", async () => {
    const { reader, writer } = new Pipe();
    writer.writeString('ab').complete(failure);
    expect(await reader.read()).toMatchObject({ buffer: { length: 2 }, isCompleted: false });
    reader.advanceTo(1, 2);
    await expect(reader.read()).rejects.toBe(failure);
  });

  it('wakes a paused writer when the reader completes', async () => {
    const [clean, broken] = [new Pipe({ pauseBytes: 1 }), new Pipe({ pauseBytes: 1 })];
    const flushes = Promise.allSettled([clean.writer.write('a'), broken.writer.write('a')]);
    clean.reader.complete();
    broken.reader.complete(failure);
    broken.reader.complete(new Error('too late'));
    expect(await flushes).toMatchObject([{ value: { isCompleted: true } }, { reason: failure }]);
    expect(await broken.writer.readerCompleted).toEqual({ error: failure });
  });

  it('releases all but the memory that the writer holds when the reader completes', async () => {
    const pool = poolOf(8);
    const { reader, writer } = new Pipe({ pool });
    await writer.write(counting(30));
    writer.getMemory(8);
    reader.complete();
    expect(pool.usedBytes).toBe(8);
    writer.advance(8);
    await writer.flush();
    expect(pool.usedBytes).toBe(0);
  });

  it('releases everything at the end of a using block', () => {
    const pool = poolOf(8);
    {
      using pipe = new Pipe({ pool });
      pipe.writer.writeBytes(counting(30)).getMemory(8);
      expect(pool.usedBytes).toBe(40);
    }
    expect(pool.usedBytes).toBe(0);
  });
});

describe('waiting for delivery', () => {
  it('ends when the bytes written so far are consumed, not when they are examined', async () => {
    const { reader, writer } = new Pipe();
    const delivered = writer.writeString('abc').delivered();
    await writer.write('later');
    await reader.read();
    reader.advanceTo(2, 4);
    expect(await isPending(delivered)).toBe(true);
    await reader.read();
    reader.advanceTo(1);
    await delivered;
  });

  it('fails if bytes were left, or were written after the reader had gone', async () => {
    const [early, late] = [new Pipe(), new Pipe()];
    const delivered = early.writer.writeString('a').delivered();
    early.reader.complete();
    late.reader.complete();
    await expect(delivered).rejects.toMatchObject({ code: 'reader_completed' });
    await late.writer.write('a');
    await expect(late.writer.end()).rejects.toMatchObject({ code: 'reader_completed' });
  });

  it('reports an error that the reader met after the last byte', async () => {
    const { reader, writer } = new Pipe();
    const ended = writer.writeString('a').end();
    reader.advanceTo((await reader.read()).buffer.end);
    reader.complete(failure);
    await expect(ended).rejects.toBe(failure);
  });
});
