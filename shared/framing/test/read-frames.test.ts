import { Readable } from 'node:stream';
import { describe, expect, it } from 'vitest';
import { parseFraming, readFrames } from '../src/index.ts';
import { pieces } from './wire.ts';

const LARGE = Buffer.alloc(3 << 20, 'penstock!');
const netstrings = (...parts) => {
  const source = Readable.from(pieces(Buffer.concat(parts.map((part) => Buffer.from(part))), [65_536]));
  return readFrames(source, parseFraming('netstring'), 4 << 20);
};

describe('readFrames', () => {
  it('gives small frames in batches and a large one as a stream', async () => {
    const batches = [];
    for await (const batch of netstrings(`1:a,1:b,${LARGE.length}:`, LARGE, ',1:c,')) {
      const [{ stream }] = batch;
      if (stream) expect(Buffer.concat(await Array.fromAsync(stream)).equals(LARGE)).toBe(true);
      batches.push(batch.map(({ offset, payload, sizeBytes }) => `${offset} ${payload ?? sizeBytes}`));
    }
    expect(batches).toEqual([['0 a', '4 b'], [`8 ${LARGE.length}`], [`${LARGE.length + 17} c`]]);
  });

  it('skips a stream that was not read, which then throws', async () => {
    const [[skipped], [next]] = await Array.fromAsync(netstrings(`${LARGE.length}:`, LARGE, ',1:c,'));
    expect(String(next.payload)).toBe('c');
    await expect(Array.fromAsync(skipped.stream)).rejects.toThrow('was skipped');
  });

  it.each([
    ['', 'truncated'],
    [';', 'bad-frame'],
  ])('withholds the end of a streamed frame that ends in %j', async (trailer, code) => {
    const { value } = await netstrings(`${LARGE.length}:`, LARGE, trailer).next();
    let givenBytes = 0;
    const read = async () => {
      for await (const piece of value[0].stream) givenBytes += piece.length;
    };
    await expect(read()).rejects.toMatchObject({ code, offset: 0 });
    expect(givenBytes).toBeLessThan(LARGE.length);
  });

  it('gives the frames before a fault, then throws and closes the source', async () => {
    const source = new Readable({ read() {} });
    source.push('1:a,oops');
    const batches = readFrames(source, parseFraming('netstring'), 100);
    expect((await batches.next()).value).toHaveLength(1);
    await expect(batches.next()).rejects.toMatchObject({
      code: 'bad-frame',
      offset: 4,
      excerpt: Buffer.from('oops'),
    });
    expect(source.destroyed).toBe(true);
  });

  it('does not take a last line from a source that failed', async () => {
    async function* failing() {
      yield Buffer.from('a\nhalf');
      throw new Error('disk');
    }
    const batches = readFrames(failing(), parseFraming('lines'), 100);
    expect((await batches.next()).value).toHaveLength(1);
    await expect(batches.next()).rejects.toThrow('disk');
  });
});
