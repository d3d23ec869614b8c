import { describe, expect, it } from 'vitest';
import { Pipe } from '../src/index.ts';
import { counting, readAll } from './fixtures.ts';

const BYTES = counting(200_000);

function filledReader() {
  const { reader, writer } = new Pipe();
  writer.writeBytes(BYTES).complete();
  return reader;
}

describe('copyTo', () => {
  it('loses and repeats nothing when the destination throws', async () => {
    const reader = filledReader();
    const taken = [];
    const failing = async (chunk) => {
      if (taken.length === 2) throw new Error('disk full');
      taken.push(chunk);
    };
    await expect(reader.copyTo(failing)).rejects.toThrow('disk full');
    expect(await reader.copyTo((chunk) => taken.push(chunk))).toBe(true);
    expect(Buffer.concat(taken).equals(BYTES)).toBe(true);
  });

  it('keeps the bytes that a completed pipe did not take, for another', async () => {
    const reader = filledReader();
    const [gone, other] = [new Pipe(), new Pipe()];
    gone.reader.complete();
    await expect(reader.copyTo(gone.writer)).rejects.toMatchObject({ code: 'reader_completed' });
    reader.copyTo(other.writer).then(() => other.writer.complete());
    expect((await readAll(other.reader)).equals(BYTES)).toBe(true);
  });

  it('tells a canceled copy from a finished one', async () => {
    const { reader } = new Pipe();
    const copy = reader.copyTo(() => {});
    reader.cancelPendingRead();
    expect(await copy).toBe(false);
  });
});
