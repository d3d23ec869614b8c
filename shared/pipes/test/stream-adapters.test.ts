import { once } from 'node:events';
import { PassThrough, Readable, Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { describe, expect, it } from 'vitest';
import {
  fromReadable,
  fromWebReadable,
  fromWebWritable,
  fromWritable,
  Pipe,
  toReadable,
  toWebReadable,
  toWebWritable,
  toWritable,
} from '../src/index.ts';
import { counting, isPending, poolOf, readAll } from './fixtures.ts';

const CHUNKS = Array.from({ length: 30 }, (_, index) => counting(10_000, index));
const BYTES = Buffer.concat(CHUNKS);
const failure = new Error('broken');
const closed = (stream) => new Promise((resolve) => stream.on('error', () => {}).on('close', resolve));

describe.each([
  { kind: 'Node', readFrom: fromReadable, writeTo: fromWritable, readable: toReadable, writable: toWritable },
  {
    kind: 'web',
    readFrom: (stream) => fromWebReadable(Readable.toWeb(stream)),
    writeTo: (stream) => fromWebWritable(Writable.toWeb(stream)),
    readable: (reader) => Readable.fromWeb(toWebReadable(reader)),
    writable: (writer) => Writable.fromWeb(toWebWritable(writer)),
  },
])('$kind streams', ({ readFrom, writeTo, readable, writable }) => {
  it('carry bytes through all four adapters', async () => {
    const through = new PassThrough();
    const writer = writeTo(through);
    const [received] = await Promise.all([
      readAll(readable(readFrom(through))),
      pipeline(CHUNKS, writable(writer)).then(() => writer.end()),
    ]);
    expect(received.equals(BYTES)).toBe(true);
  });

  it('are read no faster than the pipe, and closed with its reader', async () => {
    let chunkCount = 0;
    const endless = new Readable({
      read: () => setImmediate(() => endless.push(CHUNKS[chunkCount++ % 2])),
      highWaterMark: 1,
    });
    const reader = readFrom(endless);
    for (let turn = 0; turn < 100; turn++) await new Promise(setImmediate);
    expect(chunkCount).toBeLessThan(20);
    reader.complete();
    await closed(endless);
  });

  it("pass a source's error to the reader", async () => {
    const source = new PassThrough();
    const reader = readFrom(source);
    source.destroy(failure);
    await expect(reader.read()).rejects.toBe(failure);
  });

  it("pass a destination's error to the writer, be it idle or ending", async () => {
    const idle = new PassThrough();
    const writer = writeTo(idle);
    idle.destroy(failure);
    expect(await writer.readerCompleted).toEqual({ error: failure });
    const failsLast = new Writable({
      write: (_chunk, _encoding, done) => done(),
      final: (done) => done(failure),
    });
    await expect(writeTo(failsLast).writeString('a').end()).rejects.toBe(failure);
  });

  it("pass the writer's error on", async () => {
    const destination = new PassThrough();
    writeTo(destination).complete(failure);
    expect(await once(destination, 'error')).toEqual([failure]);
    const { reader, writer } = new Pipe();
    writer.complete(failure);
    await expect(readAll(readable(reader))).rejects.toBe(failure);
  });

  it('do not let an abort in mid-write pass for a clean end', async () => {
    const { reader, writer } = new Pipe({ pauseBytes: 1 });
    const stream = writable(writer);
    stream.write('a');
    await new Promise(setImmediate);
    await closed(stream.destroy(failure));
    await expect(readAll(reader)).rejects.toBe(failure);
  });

  it('fail when the pipe behind them is no longer read', async () => {
    const { reader, writer } = new Pipe();
    reader.complete();
    await expect(pipeline(CHUNKS, writable(writer))).rejects.toMatchObject({ code: 'reader_completed' });
  });

  it('complete a waiting reader when they are closed', async () => {
    const { reader, writer } = new Pipe();
    const stream = readable(reader).resume();
    await new Promise(setImmediate);
    await closed(stream.destroy(failure));
    expect(await writer.readerCompleted).toEqual({ error: failure });
  });
});

describe('a Node stream', () => {
  it('has taken the bytes by the time they count as delivered', async () => {
    const write = Promise.withResolvers();
    const writer = fromWritable(new Writable({ write: (_chunk, _encoding, done) => write.resolve(done) }));
    const delivered = writer.writeString('a').delivered();
    const done = await write.promise;
    expect(await isPending(delivered)).toBe(true);
    done();
    await delivered;
  });

  it('can be left open', async () => {
    const stream = new PassThrough();
    const reader = fromReadable(stream, { leaveOpen: true });
    await fromWritable(stream, { leaveOpen: true }).writeString('a').end();
    expect(String((await reader.read()).buffer)).toBe('a');
    reader.complete();
    await new Promise(setImmediate);
    expect(String(await readAll(stream.end('b')))).toBe('b');
  });

  it('that is destroyed without an error does not pass for a clean end', async () => {
    const source = new PassThrough();
    const { reader, writer } = new Pipe();
    toWritable(writer).destroy();
    await expect(reader.read()).rejects.toMatchObject({ code: 'aborted' });
    await expect(fromReadable(source.destroy()).read()).rejects.toMatchObject({
      code: 'ERR_STREAM_PREMATURE_CLOSE',
    });
  });

  it('leaves no gap when the pool runs out', async () => {
    const source = new Readable({ objectMode: true, read() {} });
    for (const chunk of ['ab', 'too long', 'c']) source.push(chunk);
    const reader = fromReadable(source, { pool: poolOf(4, 1) });
    await expect(reader.readAtLeast(3)).rejects.toMatchObject({ code: 'pool_exhausted' });
    expect(String(reader.tryRead().buffer)).toBe('ab');
  });
});
