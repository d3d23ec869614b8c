import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { describe, expect, test } from 'vitest';
import { createAuthority, run, waitFor } from '../../../test/harness/index.ts';
import { Producer } from '../src/index.ts';
import { startMock } from './mock-service.ts';
import { outcomeOf, testProducer } from './test-producer.ts';

describe('sending', () => {
  test('a send resolves only once its ACK has come', async () => {
    const mock = await startMock({ isMute: true });
    const producer = testProducer({ to: mock.to, name: 'meter-7', token: 'sesame' });
    const stored: number[] = [];
    const sends = ['é', '', 'c'].map((text, at) =>
      outcomeOf(producer.send(text, { key: `k.${text}` }).then(() => stored.push(at))),
    );
    const peer = await mock.peer(0, 3);
    expect(peer.hello).toEqual({
      version: 1,
      producer: 'meter-7',
      token: 'sesame',
      instance: expect.any(String),
    });
    expect(peer.frames.map(({ sequence, key, payload }) => `${sequence} ${key} ${payload}`)).toEqual([
      '1 k.é é',
      '2 k. ',
      '3 k.c c',
    ]);
    expect(stored).toEqual([]);
    peer.ack(2);
    await sends[1];
    expect(stored).toEqual([0, 1]);
  });

  test('thousands of sends share a few writes, and their buffer may be reused at once', async () => {
    const mock = await startMock({
      onData: (peer, { sequence }) => sequence % 1000 === 0 && peer.ack(sequence),
    });
    const producer = testProducer({ to: mock.to });
    const reused = Buffer.alloc(4);
    await Promise.all(
      Array.from({ length: 5000 }, (_, index) => {
        reused.writeUInt32BE(index);
        return producer.send(reused);
      }),
    );
    const peer = await mock.peer(0);
    expect(peer.frames.map(({ payload }) => payload.readUInt32BE())).toEqual([...Array(5000).keys()]);
    expect(peer.readCount).toBeLessThan(20);
  });

  test('strings keep their bytes on both sides of the scratch buffer', async () => {
    const mock = await startMock();
    const producer = testProducer({ to: mock.to });
    const texts = [16_383, 16_384, 16_385, 200_000].map((length) => '€'.repeat(length));
    await Promise.all(texts.map((text) => producer.send(text)));
    expect(mock.texts()).toEqual(texts);
  });

  test('a REJECT fails that send alone, with its code, and flush goes on', async () => {
    const mock = await startMock({
      onData(peer, { sequence }) {
        if (sequence === 2) peer.reject(2, 'undecodable', 'not JSON');
        else if (sequence === 3) peer.ack(3);
      },
    });
    const producer = testProducer({ to: mock.to });
    const sends = Promise.allSettled(['a', 'b', 'c'].map((text) => producer.send(text)));
    await producer.flush();
    expect(await sends).toMatchObject([
      { status: 'fulfilled' },
      { reason: { name: 'PenstockError', code: 'undecodable', message: 'not JSON' } },
      { status: 'fulfilled' },
    ]);
  });

  test('a bad payload or key fails at once and uses no sequence', async () => {
    const mock = await startMock();
    const producer = testProducer({ to: mock.to });
    const bad = [
      producer.send({} as string),
      producer.send('a', { key: 'é'.repeat(128) }),
      producer.send('a', { key: 7 as never }),
    ];
    expect(await Promise.all(bad.map(outcomeOf))).toEqual(Array(3).fill('bad-argument'));
    await producer.send('a', { key: 'k'.repeat(255) });
    expect(mock.peers[0]?.sequences).toEqual([1]);
  });

  test.each([
    { to: 'host' },
    { to: [] },
    { to: 'h:70000' },
    { name: 'a b' },
    { token: 't'.repeat(4096) },
    { windowBytes: 0 },
    { retryForMs: Number.NaN },
    { tls: { cert: 'x', key: 'y' } },
  ])('options %# are refused', (options) => {
    expect(() => new Producer(options)).toThrow(expect.objectContaining({ code: 'bad-argument' }));
  });
});

describe('bounds', () => {
  test('no more than the window is in flight, and ready waits for room', async () => {
    const mock = await startMock({ isMute: true });
    const producer = testProducer({ to: mock.to, windowBytes: 35_000 });
    for (let i = 0; i < 6; i++) void outcomeOf(producer.send(Buffer.alloc(10_000)));
    expect(producer.hasRoom).toBe(false);
    const ready = producer.ready();
    const peer = await mock.peer(0, 4);
    peer.write('PING', '12345678');
    await waitFor(() => peer.pongs.length);
    expect(peer.sequences).toEqual([1, 2, 3, 4]);
    peer.ack(3);
    await ready;
    expect((await mock.peer(0, 6)).sequences).toHaveLength(6);
  });

  test('a caller that never waits meets buffer-full, even with empty frames', async () => {
    const mock = await startMock();
    const producer = testProducer({ to: mock.to, maxBufferedBytes: 2700 });
    const outcomes = await Promise.all(Array.from({ length: 12 }, () => outcomeOf(producer.send(''))));
    expect(outcomes).toEqual([...Array(10).fill('stored'), 'buffer-full', 'buffer-full']);
  });
});

describe('ending', () => {
  test('await using waits for the ACKs, then refuses sends', async () => {
    const mock = await startMock();
    const producer = new Producer({ to: mock.to });
    let isStored = false;
    {
      await using held = producer;
      void held.send('a').then(() => {
        isStored = true;
      });
    }
    expect(isStored).toBe(true);
    expect(await outcomeOf(producer.send('b'))).toBe('closed');
    await waitFor(() => mock.peers[0]?.socket.closed);
  });

  test("a send's signal ends only the wait; the producer's signal ends all", async () => {
    const mock = await startMock({ isMute: true });
    const [one, all] = [new AbortController(), new AbortController()];
    const producer = testProducer({ to: mock.to, signal: all.signal, windowBytes: 1 });
    const aborted = Array.from({ length: 50 }, () => outcomeOf(producer.send('a', { signal: one.signal })));
    const others = [producer.send('b'), producer.flush(), producer.ready()].map(outcomeOf);
    one.abort();
    expect(new Set(await Promise.all(aborted))).toEqual(new Set(['AbortError']));
    expect(await outcomeOf(producer.send('c', { signal: one.signal }))).toBe('AbortError');
    all.abort(new RangeError('enough'));
    expect(await Promise.all(others)).toEqual(Array(3).fill('RangeError'));
  });

  test('a script that forgets to close ends once its frames are stored, and has not loaded NATS', async () => {
    const mock = await startMock();
    const script = `
      import { createRequire } from 'node:module';
      import { Producer } from '@penstock/client';
      new Producer({ to: '${mock.to}' }).send('a').then(() => console.log(Object.keys(createRequire(import.meta.url).cache)));`;
    const outcome = await run(process.execPath, ['--input-type=module', '-e', script], {
      cwd: import.meta.dirname,
    });
    expect(outcome).toMatchObject({ status: 0, stdout: '[]\n' });
  });
});

describe('as a Writable', () => {
  test('each chunk is a frame, and it finishes when all are stored', async () => {
    const mock = await startMock();
    const producer = testProducer({ to: mock.to, windowBytes: 1000, maxBufferedBytes: 1000 });
    const texts = Array.from({ length: 100 }, (_, index) => String(index));
    await pipeline(Readable.from(texts), producer.writable({ key: 'k' }));
    expect(mock.texts()).toEqual(texts);
    expect(mock.peers[0]?.frames[0]?.key).toBe('k');
  });

  test('it fails when its last frame is rejected', async () => {
    const mock = await startMock({
      onData(peer, { sequence }) {
        if (sequence === 2) peer.reject(2, 'refused');
        peer.ack(sequence);
      },
    });
    expect(
      await outcomeOf(pipeline(Readable.from(['a', 'b']), testProducer({ to: mock.to }).writable())),
    ).toBe('refused');
  });
});

test('TLS: a client certificate is presented, and the token never goes to a server that is not trusted', async () => {
  const authority = createAuthority();
  const { cert, key } = authority.issue('both');
  const mock = await startMock({ tls: { cert, key, ca: authority.ca, requestCert: true } });
  const wary = testProducer({ to: mock.to, token: 'sesame', tls: { cert, key }, retryForMs: 0 });
  await expect(wary.send('a')).rejects.toThrow('give the authority that signed it as ca');
  expect(mock.peers.filter((peer) => peer.receivedBytes > 0)).toEqual([]);
  await testProducer({ to: mock.to, tls: { cert, key, ca: authority.ca } }).send(Buffer.alloc(300_000, 'b'));
  expect(mock.texts()).toEqual(['b'.repeat(300_000)]);
});
