import * as fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { Pipe, SequenceReader } from '../src/index.ts';
import { counting, isPending, poolOf, readAll, SEEDED } from './fixtures.ts';

describe('reading a pipe', () => {
  it('sees nothing before a flush', async () => {
    const { reader, writer } = new Pipe();
    writer.advance(writer.getMemory(5).write('hello'));
    expect(reader.tryRead()).toBeUndefined();
    await writer.flush();
    writer.writeString('!');
    expect(String(reader.tryRead().buffer)).toBe('hello');
  });

  it('gives unexamined bytes again at once, and examined ones only with more', async () => {
    const { reader, writer } = new Pipe();
    await writer.write('abcd');
    reader.advanceTo((await reader.read()).buffer.positionAt(1));
    const { buffer } = await reader.read();
    reader.advanceTo(1, buffer.end);
    const next = reader.read();
    expect(await isPending(next)).toBe(true);
    await writer.write('e');
    expect(String((await next).buffer)).toBe('cde');
  });

  it('waits in readAtLeast for the count or the end', async () => {
    const { reader, writer } = new Pipe();
    const read = reader.readAtLeast(3);
    await writer.write('ab');
    expect(await isPending(read)).toBe(true);
    await writer.write('c');
    reader.advanceTo(2, (await read).buffer.end);
    const last = reader.readAtLeast(3);
    writer.complete();
    expect(await last).toMatchObject({ buffer: { length: 1 }, isCompleted: true });
  });

  it('keeps a read intact while the writer drops unused memory', async () => {
    const { reader, writer } = new Pipe({ pool: poolOf(4) });
    await writer.write(counting(12));
    writer.getMemory(4);
    const { buffer } = await reader.read();
    writer.advance(0);
    expect([buffer.at(-1), buffer.at(1)]).toEqual([11, 1]);
  });

  it('stays usable after a loop over its chunks is left', async () => {
    const { reader, writer } = new Pipe();
    await writer.write('first');
    for await (const _ of reader) break;
    writer.writeString('second').complete();
    expect(String(await readAll(reader))).toBe('second');
  });

  it('carries frames whole under any marks and any mix of writes, and returns all memory', async () => {
    const writes = fc.array(fc.tuple(fc.nat(100), fc.boolean(), fc.boolean()), { maxLength: 20 });
    const size = fc.integer({ min: 1, max: 40 });
    const property = fc.property(writes, size, size, async (writes, pauseBytes, segmentBytes) => {
      const pool = poolOf(segmentBytes, 4096);
      const { reader, writer } = new Pipe({ pool, pauseBytes });
      const frames = [];
      const write = async () => {
        for (const [length, inPlace, flushEarly] of writes) {
          writer.writeUInt16BE(length);
          const memory = inPlace && writer.getMemory(length);
          if (flushEarly) await writer.flush();
          if (memory) writer.advance(counting(length).copy(memory));
          else await writer.write(counting(length));
        }
        await writer.end();
      };
      const read = async () => {
        for (let result = { isCompleted: false }; !result.isCompleted; ) {
          result = await reader.read();
          const bytes = new SequenceReader(result.buffer);
          while (bytes.remaining >= 2 && bytes.remaining >= 2 + bytes.peek(1))
            frames.push(bytes.readBytes(bytes.readUInt16BE()));
          reader.advanceTo(bytes.position, result.buffer.end);
        }
        expect(pool.usedBytes).toBe(0);
        reader.complete();
      };
      await Promise.all([write(), read()]);
      expect(frames.map(String)).toEqual(writes.map(([length]) => String(counting(length))));
    });
    await fc.assert(property, SEEDED);
  });
});
