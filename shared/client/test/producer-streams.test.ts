import { randomBytes } from 'node:crypto';
import { createReadStream, utimesSync } from 'node:fs';
import { join } from 'node:path';
import { PassThrough, Readable } from 'node:stream';
import { expect, test } from 'vitest';
import { tempDir, waitFor } from '../../../test/harness/index.ts';
import type { Producer } from '../src/index.ts';
import { startMock } from './mock-service.ts';
import { outcomeOf, testProducer } from './test-producer.ts';

test('files and streams keep their place among small frames', async () => {
  const mock = await startMock();
  const producer = testProducer({ to: mock.to });
  const [dir, content] = [tempDir(), randomBytes(350_000).toString('hex')];
  const progress: number[] = [];
  await Promise.all([
    producer.send('a'),
    producer.sendFile(dir.write('large', content), { key: 'k', onProgress: (sent) => progress.push(sent) }),
    producer.sendFile(dir.write('empty', '')),
    producer.send('b'),
    producer.sendStream(Readable.from(['c', '', 'é']), 3),
    producer.sendStream(new Blob(['web']).stream(), 3),
  ]);
  expect(mock.texts()).toEqual(['a', content, '', 'b', 'cé', 'web']);
  expect(mock.peers).toHaveLength(1);
  expect(progress).toEqual([262_144, 524_288, 700_000]);
});

async function* failing() {
  yield 'abc';
  throw new Error('disk on fire');
}

test.each<[string, (producer: Producer) => Promise<void>, string]>([
  ['ends early', (producer) => producer.sendStream(['ab'], 3), 'ended after 2 of the 3 bytes'],
  ['runs on', (producer) => producer.sendStream(['abc', 'd'], 3), 'more than the 3 bytes'],
  ['should be empty', (producer) => producer.sendStream(['a'], 0), 'more than the 0 bytes'],
  ['fails after its last byte', (producer) => producer.sendStream(failing(), 3), 'disk on fire'],
  [
    'fails while queued',
    (producer) => producer.sendStream(createReadStream(join(tempDir().path, 'no')), 3),
    'ENOENT',
  ],
  ['is a missing file', (producer) => producer.sendFile(join(tempDir().path, 'no')), 'ENOENT'],
  ['is a folder', (producer) => producer.sendFile(tempDir().path), 'not a regular file'],
  [
    'is a file that changes',
    (producer) => {
      const file = tempDir().write('file', 'abc');
      const sent = producer.sendFile(file);
      utimesSync(file, 1, 1);
      return sent;
    },
    'changed after it was queued',
  ],
])('a source that %s stores nothing, and its neighbours are stored once', async (_, send, words) => {
  const mock = await startMock();
  const producer = testProducer({ to: mock.to });
  const results = await Promise.allSettled([producer.send('before'), send(producer), producer.send('after')]);
  expect(results[1]).toMatchObject({
    reason: { code: 'source-failed', message: expect.stringContaining(words) },
  });
  expect(mock.texts()).toEqual(['before', 'after']);
});

test('after a lost connection a function is asked again, and a plain stream is interrupted', async () => {
  const mock = await startMock({
    onData: (peer, { sequence }) => (mock.peers.length <= 2 ? peer.socket.destroy() : peer.ack(sequence)),
  });
  const producer = testProducer({ to: mock.to });
  expect(await outcomeOf(producer.sendStream(Readable.from(['once']), 4))).toBe('interrupted');
  await producer.sendStream(() => Readable.from(['again']), 5);
  expect(mock.texts()).toEqual(['once', 'again', 'again']);
});

test('a PONG waits for the end of the frame', async () => {
  const mock = await startMock();
  const source = new PassThrough();
  const stored = testProducer({ to: mock.to }).sendStream(source, 2000);
  source.write('a'.repeat(1000));
  const peer = await mock.peer(0);
  await waitFor(() => peer.receivedBytes > 1000);
  peer.write('PING', '12345678');
  await new Promise((resolve) => setTimeout(resolve, 20));
  source.end('b'.repeat(1000));
  await stored;
  await waitFor(() => peer.pongs.length);
  expect(mock.texts()).toEqual(['a'.repeat(1000) + 'b'.repeat(1000)]);
});

test.each(['abort', 'reject', 'ack'])(
  'a stalled stream is given up at an %s, and later frames go on',
  async (event) => {
    const mock = await startMock();
    const producer = testProducer({ to: mock.to });
    const [source, abort] = [new PassThrough(), new AbortController()];
    source.write('a'.repeat(1000));
    const outcome = outcomeOf(producer.sendStream(source, 2000, { signal: abort.signal }));
    const after = producer.send('after');
    const peer = await mock.peer(0);
    await waitFor(() => peer.receivedBytes > 1000);
    if (event === 'abort') abort.abort();
    else if (event === 'reject') peer.reject(1, 'refused');
    else peer.ack(1);
    expect(await outcome).toBe({ abort: 'AbortError', reject: 'refused', ack: 'stored' }[event]);
    await after;
    expect([mock.texts(), source.destroyed]).toEqual([['after'], true]);
  },
);

test("a stream above the listener's limit fails without being read", async () => {
  const mock = await startMock({ maxFrameBytes: 3 });
  const producer = testProducer({ to: mock.to });
  const sends = [producer.sendStream(() => expect.unreachable(), 4), producer.sendStream(['abc'], 3)];
  expect(await Promise.all(sends.map(outcomeOf))).toEqual(['frame-too-large', 'stored']);
  expect(await outcomeOf(producer.sendStream([], 2 ** 32))).toBe('frame-too-large');
  expect(await outcomeOf(producer.sendStream([], 1.5))).toBe('bad-argument');
});
