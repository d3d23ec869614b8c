import * as fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { Sequence, SequenceReader } from '../src/index.ts';
import { codeOf, counting, pieceSizes, SEEDED, segmented } from './fixtures.ts';

describe('a sequence', () => {
  it('slices, searches and decodes as a Buffer does', async () => {
    const bytes = fc.uint8Array({ max: 3, maxLength: 120, size: 'max' });
    const property = fc.property(
      bytes,
      pieceSizes,
      fc.array(fc.tuple(fc.nat(), fc.nat()), { maxLength: 3 }),
      (array, sizes, cuts) => {
        let buffer = Buffer.from(array);
        let sequence = segmented(buffer, sizes);
        for (const cut of [...cuts, [0, -1]]) {
          expect([
            sequence.toString('hex'),
            Buffer.concat([...sequence]),
            new SequenceReader(sequence).unread.toBuffer(),
          ]).toEqual([buffer.toString('hex'), buffer, buffer]);
          const [start, end] = cut.map((at) => Math.abs(at) % (buffer.length + 1)).sort((a, b) => a - b);
          expect([sequence.at(start), sequence.at(-end)]).toEqual([buffer.at(start), buffer.at(-end)]);
          for (const sought of [1, Buffer.of(1, 2)])
            expect(sequence.indexOf(sought, start)).toBe(buffer.indexOf(sought, start));
          buffer = buffer.subarray(start, end);
          sequence = sequence.slice(sequence.positionAt(start), end);
        }
      },
    );
    await fc.assert(property, SEEDED);
  });

  it('counts a byte at any alignment, among bytes that differ from it by one bit', async () => {
    const flips = fc.array(fc.constantFrom(0, 0, 1, 0x80, 0x7f, 0xff), { maxLength: 300, size: 'max' });
    const property = fc.property(fc.nat(255), flips, pieceSizes, fc.nat(3), (byte, flips, sizes, skip) => {
      const bytes = Buffer.from(flips.map((flip) => byte ^ flip));
      const start = Math.min(skip, bytes.length);
      const expected = flips.slice(start).filter((flip) => flip === 0).length;
      expect(segmented(bytes, sizes).slice(start).count(byte)).toBe(expected);
    });
    await fc.assert(property, SEEDED);
  });

  it('counts a long run of one byte', () => {
    expect(Sequence.from(Buffer.alloc(10_001, 10)).count(10)).toBe(10_001);
  });

  it("takes a reader's position, and refuses that of another sequence", () => {
    const sequence = segmented(counting(10), [3]).slice(2);
    const reader = new SequenceReader(sequence);
    reader.advance(5);
    expect([...sequence.slice(reader.position).toBuffer()]).toEqual([7, 8, 9]);
    expect(codeOf(() => Sequence.from(counting(10)).slice(reader.position))).toBe('stale_position');
  });

  it('refuses a slice or a copy that does not fit', () => {
    const sequence = Sequence.from(counting(4));
    const acts = [
      () => sequence.slice(5),
      () => sequence.slice(3, 2),
      () => sequence.copyTo(Buffer.alloc(3)),
    ];
    expect(acts.map(codeOf)).toEqual(['out_of_range', 'out_of_range', 'out_of_range']);
  });
});
