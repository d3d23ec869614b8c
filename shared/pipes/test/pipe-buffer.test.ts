import * as fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { PipeBuffer, SegmentPool, SequenceReader } from '../src/index.ts';
import { codeOf, counting, poolOf, SEEDED } from './fixtures.ts';

const reader = new SequenceReader();
function contents(buffer) {
  buffer.open(reader);
  return reader.readBytes(reader.remaining);
}

describe('a pipe buffer', () => {
  it('is a queue of bytes under any mix of write, lend, keep and consume, on a shared pool', async () => {
    const step = fc.tuple(
      fc.nat(1),
      fc.constantFrom('write', 'lend', 'lend', 'consume', 'clear'),
      fc.oneof(fc.nat(20), fc.nat(2000)),
      fc.nat(2000),
    );
    const steps = fc.array(step, { maxLength: 25, size: 'max' });
    const property = fc.property(fc.constantFrom(7, 16, 1024), steps, (segmentBytes, steps) => {
      const pool = poolOf(segmentBytes, Math.ceil(60_000 / segmentBytes));
      const queues = [0, 1].map(() => ({ buffer: new PipeBuffer(pool), model: Buffer.alloc(0) }));
      for (const [which, act, size, consumed] of steps) {
        const queue = queues[which];
        const { buffer } = queue;
        const area = counting(size + 5, consumed);
        if (act === 'write' || act === 'lend') {
          buffer[act](area, 3, 3 + size);
          queue.model = Buffer.concat([queue.model, area.subarray(3, 3 + size)]);
          expect(contents(buffer).equals(queue.model)).toBe(true);
        }
        const count = { write: 0, clear: buffer.length }[act] ?? Math.min(consumed, buffer.length);
        if (act === 'clear') buffer.clear();
        else buffer.consume(count);
        queue.model = queue.model.subarray(count);
        buffer.keep();
        area.fill(0xff);
        expect(queues.every((one) => contents(one.buffer).equals(one.model))).toBe(true);
        const mostSegments = queues.map(
          ({ model }) => model.length && Math.ceil(model.length / segmentBytes) + 1,
        );
        expect(pool.usedBytes).toBeLessThanOrEqual((mostSegments[0] + mostSegments[1]) * segmentBytes);
      }
    });
    await fc.assert(property, { ...SEEDED, numRuns: 100 });
  });

  it('reads lent bytes in place, and rents nothing if they are all consumed', () => {
    const buffer = new PipeBuffer(poolOf(8, 0));
    const area = counting(100);
    buffer.lend(area, 10, 60);
    buffer.open(reader);
    expect(reader.span).toBe(area);
    expect([reader.spanOffset, reader.spanRemaining, reader.indexOf(60)]).toEqual([10, 50, -1]);
    buffer.consume(50);
    buffer.keep();
    expect(buffer.length).toBe(0);
  });

  it('keeps two loans that overlap in time apart', () => {
    const [one, other] = [new PipeBuffer(), new PipeBuffer()];
    one.lend(Buffer.from('one'), 0, 3);
    other.lend(Buffer.from('other'), 0, 5);
    one.lend(Buffer.from(' more'), 0, 5);
    expect([one, other].map((buffer) => String(contents(buffer)))).toEqual(['one more', 'other']);
  });

  it('loses nothing when the pool runs out in a write or a keep', () => {
    const pool = poolOf(4, 3);
    const buffer = new PipeBuffer(pool);
    buffer.write(counting(2));
    expect(codeOf(() => buffer.write(counting(11)))).toBe('pool_exhausted');
    buffer.lend(counting(11, 2), 0, 11);
    expect(codeOf(() => buffer.keep())).toBe('pool_exhausted');
    expect([contents(buffer), pool.usedBytes]).toEqual([counting(13), 4]);
    buffer.consume(3);
    buffer.keep();
    expect(contents(buffer)).toEqual(counting(10, 3));
  });

  it('refuses to consume more than it holds', () => {
    expect(codeOf(() => new PipeBuffer().consume(1))).toBe('out_of_range');
  });
});

describe('a segment pool', () => {
  it('reuses what was released, and refuses a second or a foreign release', () => {
    const pool = poolOf(8, 1);
    const segment = pool.rent();
    expect(codeOf(() => poolOf(8).release(segment))).toBe('double_release');
    pool.release(segment);
    expect(codeOf(() => pool.release(segment))).toBe('double_release');
    expect(pool.rent()).toBe(segment);
  });

  it('counts overflow segments, and does not keep them', () => {
    const pool = new SegmentPool({ memory: Buffer.alloc(8), segmentBytes: 8, overflow: true });
    const [own, extra] = [pool.rent(), pool.rent()];
    expect(pool.usedBytes).toBe(16);
    pool.release(own);
    pool.release(extra);
    expect(pool.usedBytes).toBe(0);
    expect(pool.rent()).toBe(own);
    expect(pool.rent()).not.toBe(extra);
  });
});
