import * as fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { GrowingBufferWriter, PooledBufferWriter, SequenceReader } from '../src/index.ts';
import { codeOf, counting, poolOf, SEEDED } from './fixtures.ts';

const integers = (bits, isSigned) =>
  isSigned ? fc.bigInt(-(2n ** (bits - 1n)), 2n ** (bits - 1n) - 1n) : fc.bigInt(0n, 2n ** bits - 1n);
const VALUES = {
  UInt8: fc.nat(255),
  Int8: fc.integer({ min: -128, max: 127 }),
  VarUInt: fc.maxSafeNat(),
  VarInt: fc.oneof(fc.integer(), fc.maxSafeInteger()),
  BigVarUInt: integers(64n, false),
  BigVarInt: integers(64n, true),
};
for (const order of ['BE', 'LE']) {
  VALUES[`Float${order}`] = fc.float();
  VALUES[`Double${order}`] = fc.double();
  for (const name of ['UInt', 'Int']) {
    VALUES[`Big${name}64${order}`] = integers(64n, name === 'Int');
    for (const bits of [16n, 24n, 32n])
      VALUES[name + bits + order] = integers(bits, name === 'Int').map(Number);
  }
}

describe.each([
  ['a growing writer', () => new GrowingBufferWriter(0)],
  ['a pooled writer', () => new PooledBufferWriter(poolOf(5))],
])('%s', (_name, create) => {
  it('writes every number as the reader reads it', async () => {
    const property = fc.property(fc.record(VALUES), (values) => {
      const writer = create();
      for (const [name, value] of Object.entries(values)) writer[`write${name}`](value);
      const reader = new SequenceReader(writer.written);
      expect(Object.keys(values).map((name) => reader[`read${name}`]())).toEqual(Object.values(values));
      expect(reader.remaining).toBe(0);
    });
    await fc.assert(property, { ...SEEDED, numRuns: 100 });
  });

  it('mixes memory, bytes and text, and starts over after clear', () => {
    const writer = create().writeString('gone');
    writer.clear();
    writer.writeString('é').advance(writer.getMemory(100).write('abc'));
    writer.writeBytes(Buffer.from('-def-'), 1, 4);
    expect([String(writer.written), writer.length]).toEqual(['éabcdef', 8]);
  });

  it('refuses what does not fit, and writes nothing', () => {
    const writer = create();
    const acts = [
      () => writer.writeUInt8(256),
      () => writer.writeInt24LE(2 ** 23),
      () => writer.writeUInt32BE(1.5),
      () => writer.writeUInt16BE(Number.NaN),
      () => writer.writeBigUInt64BE(-1n),
      () => writer.writeVarUInt(-1),
      () => writer.advance(1),
      () => writer.advance(writer.getMemory(2).length + 1),
    ];
    expect(acts.map(codeOf)).toEqual(acts.map(() => 'out_of_range'));
    expect([codeOf(() => writer.writeBytes('text')), writer.length]).toEqual(['not_bytes', 0]);
  });

  it('refuses to advance over memory that a write has taken back', () => {
    const writer = create();
    writer.getMemory(4);
    expect(codeOf(() => writer.writeUInt8(1).advance(1))).toBe('out_of_range');
  });
});

it('a pooled writer gives its memory back at the end of a using block', () => {
  const pool = poolOf(8);
  const useAndLeak = () => {
    using writer = new PooledBufferWriter(pool);
    writer.writeBytes(counting(20)).getMemory(8);
    expect(pool.usedBytes).toBe(32);
    return [writer, writer.written];
  };
  const [writer, written] = useAndLeak();
  expect([pool.usedBytes, codeOf(() => writer.writeUInt8(1)), codeOf(() => written.toBuffer())]).toEqual([
    0,
    'disposed',
    'stale_sequence',
  ]);
});
