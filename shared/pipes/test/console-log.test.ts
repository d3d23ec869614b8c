import { inspect } from 'node:util';
import { describe, expect, it } from 'vitest';
import { Pipe, Sequence, SequenceReader } from '../src/index.ts';
import { segmented } from './fixtures.ts';

describe('console.log', () => {
  it('shows hex and text across segments, and no control byte', () => {
    expect(inspect(segmented(Buffer.from('\0\x1b[2Jhello, pipelines'), [3]))).toBe(
      [
        'Sequence(21 bytes) {',
        '  0000  00 1b 5b 32 4a 68 65 6c 6c 6f 2c 20 70 69 70 65  |..[2Jhello, pipe|',
        '  0010  6c 69 6e 65 73                                   |lines|',
        '}',
      ].join('\n'),
    );
  });

  it('shows a pipe and its ends without consuming', async () => {
    const pipe = new Pipe();
    await pipe.writer.write('ab');
    pipe.writer.writeString('c');
    for (const shown of [pipe, pipe.reader, pipe.writer]) {
      expect(inspect(shown)).toMatch(/^Pipe\w*\(3 bytes, 1 not flushed\) \{\n.*61 62 63 +\|abc\|/);
    }
    const { buffer } = await pipe.reader.read();
    const reader = new SequenceReader(buffer);
    reader.advance(1);
    expect(inspect(reader)).toMatch(/1 byte left, 1 consumed.*\|b\|/s);
    pipe.reader.advanceTo(2);
    for (const stale of [buffer, reader]) expect(inspect(stale)).toContain('<handed back>');
  });

  it('shows only the start of a long sequence', () => {
    expect(inspect(Sequence.from(Buffer.alloc(1000)))).toMatch(/00f0 .*\n {2}\.\.\. 744 more bytes\n\}$/);
  });
});
