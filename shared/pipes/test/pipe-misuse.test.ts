import { describe, expect, it } from 'vitest';
import { Pipe, SequenceReader } from '../src/index.ts';
import { codeOf } from './fixtures.ts';

async function afterOneRead() {
  const { reader, writer } = new Pipe();
  await writer.write('abcd');
  return { reader, writer, buffer: (await reader.read()).buffer };
}

describe('misuse', () => {
  it('refuses a second read, and leaves the first alone', async () => {
    const { reader, writer } = new Pipe();
    const first = reader.read();
    await expect(reader.read()).rejects.toMatchObject({ code: 'concurrent_read' });
    await writer.write('a');
    await expect(reader.read()).rejects.toThrow('call advanceTo');
    expect(String((await first).buffer)).toBe('a');
  });

  it('refuses a second flush, and writes none of its bytes', async () => {
    const { reader, writer } = new Pipe({ pauseBytes: 1 });
    writer.write('a');
    await expect(writer.write('b')).rejects.toMatchObject({ code: 'concurrent_flush' });
    writer.complete();
    expect(String(reader.tryRead().buffer)).toBe('a');
  });

  it('refuses a stale, reversed or repeated advance', async () => {
    const { reader, buffer } = await afterOneRead();
    expect([() => reader.advanceTo(2, 1), () => reader.advanceTo(5)].map(codeOf)).toEqual([
      'out_of_range',
      'out_of_range',
    ]);
    reader.advanceTo(1);
    expect(codeOf(() => reader.advanceTo(1))).toBe('no_read_in_progress');
    await reader.read();
    expect(codeOf(() => reader.advanceTo(buffer.end))).toBe('stale_position');
  });

  it('refuses to look at bytes that were handed back', async () => {
    const { reader, buffer } = await afterOneRead();
    const [slice, bytes] = [buffer.slice(1), new SequenceReader(buffer)];
    reader.advanceTo(4);
    const looks = [
      () => slice.toString(),
      () => [...buffer],
      () => bytes.peek(),
      () => bytes.readUInt8(),
      () => bytes.indexOf(98),
      () => bytes.readBytes(2),
    ];
    expect(looks.map(codeOf)).toEqual(looks.map(() => 'stale_sequence'));
  });

  it('refuses a write or a read after completion', async () => {
    const { reader, writer } = new Pipe();
    const waiting = reader.read();
    reader.complete();
    writer.complete();
    const calls = await Promise.allSettled([waiting, reader.read(), writer.write('a'), writer.flush()]);
    expect(calls.map(({ reason }) => reason?.code)).toEqual(calls.map(() => 'already_completed'));
    expect(codeOf(() => writer.getMemory())).toBe('already_completed');
  });
});
