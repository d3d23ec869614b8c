import { randomBytes } from 'node:crypto';
import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { AckPolicy } from '@nats-io/jetstream';
import { afterAll, beforeEach, describe, expect, test } from 'vitest';
import { disposeAfterTest, startNats, u32beFrame, waitFor } from '../../../test/harness/index.ts';
import { Consumer, type ConsumerOptions, type Frame } from '../src/index.ts';
import { createStore } from './stored-frames.ts';

const server = await startNats();
const nats = await server.connect();
afterAll(() => server[Symbol.asyncDispose]());

let streamCount = 0;
let store: Awaited<ReturnType<typeof createStore>>;
beforeEach(async () => {
  store = await createStore(nats, `S${++streamCount}`);
});

const range = (first: number, last: number) =>
  Array.from({ length: last - first + 1 }, (_, at) => first + at);
const storeRange = (first: number, last: number) =>
  Promise.all(range(first, last).map((n) => store.frame(n, String(n))));
const durableInfo = () => store.manager.consumers.info(store.stream, 'work');

async function connect(options: ConsumerOptions = {}) {
  const consumer = disposeAfterTest(
    await Consumer.connect({ servers: server.url, stream: store.stream, ...options }),
  );
  const frames = consumer[Symbol.asyncIterator]();
  const next = async () => (await frames.next()).value as Frame;
  /** Acknowledges that many frames, and gives their sequences. */
  const take = async (count: number) => {
    const sequences: number[] = [];
    while (sequences.length < count) {
      const frame = await next();
      frame.ack();
      sequences.push(frame.sequence);
    }
    return sequences;
  };
  return { consumer, next, take };
}

describe('frames', () => {
  test('inline and large frames read alike', async () => {
    const value = { filler: randomBytes(200_000).toString('hex') };
    const body = Buffer.from(JSON.stringify(value));
    await store.frame(1, body);
    await store.large(2, body);
    const { next } = await connect({ durable: 'work' });
    for (const sequence of [1, 2]) {
      const frame = await next();
      expect(frame).toMatchObject({
        subject: `${store.stream.toLowerCase()}.events._`,
        listener: 'events',
        producer: 'meter 7',
        instance: 'run',
        sequence,
        peer: '[::1]:5000',
        sizeBytes: body.length,
        isLarge: sequence === 2,
        deliveryCount: 1,
        deadLetter: undefined,
      });
      expect(Math.abs(Date.now() - frame.time.getTime())).toBeLessThan(60_000);
      expect((await frame.bytes()).equals(body)).toBe(true);
      expect((await buffer(frame.stream())).equals(body)).toBe(true);
      expect(await frame.text()).toBe(body.toString());
      expect(await frame.json()).toEqual(value);
    }
  });

  test('foreign messages, empty frames and dead letters come through', async () => {
    await store.publish('foreign', {});
    await store.frame(1, '');
    await store.publish('he', { ...store.identity(2), 'Penstock-Error': 'truncated', 'Penstock-Size': '5' });
    const { next } = await connect();
    expect(await next()).toMatchObject({ producer: '', sequence: 0, sizeBytes: 7 });
    expect(await buffer((await next()).stream())).toHaveLength(0);
    expect((await next()).deadLetter).toEqual({ code: 'truncated', sizeBytes: 5, subject: undefined });
  });

  test('a malformed pack or pointer fails when it is read, and hides no good frame', async () => {
    await store.publish(u32beFrame('one'), { ...store.identity('1-2'), 'Penstock-Pack': '2' });
    await store.publish(u32beFrame('one').subarray(0, 6), { ...store.identity('1-1'), 'Penstock-Pack': '1' });
    await store.publish('{"bucket":"a.>","name":"n","size":1,"digest":"SHA-256=x"}', {
      'Penstock-Object': 'a/n',
    });
    await store.frame(1, 'good');
    const { next } = await connect({ durable: 'work' });
    for (let i = 0; i < 3; i++) {
      const frame = await next();
      await expect(frame.bytes()).rejects.toMatchObject({ code: 'bad-message' });
      frame.ack();
    }
    expect(await (await next()).text()).toBe('good');
  });

  test('messages of a megabyte and tiny ones mix without a stall', async () => {
    for (const n of range(1, 24)) await store.frame(n, Buffer.alloc(n % 4 === 0 ? 1 : 1_048_000));
    expect(await (await connect({ durable: 'work' })).take(24)).toEqual(range(1, 24));
  });
});

describe('large frames', () => {
  test('a damaged or missing object is an error, and its last chunk is never given', async () => {
    const body = randomBytes(300_000);
    await store.large(1, body, { digest: `SHA-256=${randomBytes(32).toString('base64url')}=` });
    await store.large(2, body, { name: 'gone' });
    const { chunkSubject } = await store.large(3, body);
    await store.manager.streams.purge(`OBJ_${store.bucket}`, { filter: chunkSubject });
    const { next } = await connect();
    let givenBytes = 0;
    const reading = (await next()).stream().forEach((chunk) => {
      givenBytes += chunk.length;
    });
    await expect(reading).rejects.toMatchObject({
      code: 'bad-object',
      message: expect.stringContaining('digest'),
    });
    expect(givenBytes).toBeLessThan(body.length);
    await expect((await next()).bytes()).rejects.toMatchObject({ code: 'not-found' });
    await expect((await next()).bytes()).rejects.toThrow('ends after 0 of its 300000 bytes');
  });

  test('chunks are pulled only as they are read, and a stream that is dropped leaves no consumer', async () => {
    await store.large(1, Buffer.alloc(8 * 1024 * 1024));
    const readers = () => store.manager.consumers.list(`OBJ_${store.bucket}`).next();
    const chunks = (await (await connect()).next()).stream()[Symbol.asyncIterator]();
    await chunks.next();
    await sleep(100);
    expect((await readers())[0]?.num_pending).toBeGreaterThan(32);
    await chunks.return?.();
    await waitFor(async () => (await readers()).length === 0);
  });
});

describe('acknowledgements', () => {
  test('a frame comes again until it is acknowledged', async () => {
    await storeRange(1, 2);
    const { next } = await connect({ durable: 'work', ackWaitMs: 150 });
    await next();
    (await next()).nak();
    const again = [await next(), await next()];
    expect(again.map((frame) => frame.sequence).sort()).toEqual([1, 2]);
    expect(again.every((frame) => frame.deliveryCount > 1)).toBe(true);
  });

  test('leaving the loop hands back what was fetched ahead, in order', async () => {
    await storeRange(1, 100);
    const { consumer, next, take } = await connect({ durable: 'work' });
    await take(10);
    const unfinished = await next();
    await consumer.close();
    expect(() => unfinished.ack()).toThrow(expect.objectContaining({ code: 'closed' }));
    expect(await (await connect({ durable: 'work' })).take(90)).toEqual(range(11, 100));
  });

  test('consumers under one name share the work', async () => {
    await storeRange(1, 120);
    const stop = new AbortController();
    const shares: number[][] = [[], [], []];
    const consumers = await Promise.all(
      shares.map(() =>
        Consumer.connect({ servers: server.url, stream: store.stream, durable: 'work', signal: stop.signal }),
      ),
    );
    await Promise.all(
      consumers.map(async (consumer, at) => {
        for await (const frame of consumer) {
          await sleep(2);
          shares[at]?.push(frame.sequence);
          if (shares.flat().length === 120) stop.abort();
          frame.ack();
        }
      }),
    );
    expect(shares.flat().sort((a, b) => a - b)).toEqual(range(1, 120));
    expect(Math.min(...shares.map((share) => share.length))).toBeGreaterThan(3);
    await waitFor(async () => (await durableInfo()).ack_floor.stream_seq === 120);
  });

  test('frames that wait their turn behind slow work have their ack wait restarted', async () => {
    await storeRange(1, 3);
    const restarted = new Set<string>();
    const spy = nats.subscribe(`$JS.ACK.${store.stream}.>`, {
      callback: (_, message) =>
        void (message.string() === '+WPI' && restarted.add(message.subject.split('.')[5] as string)),
    });
    const { take } = await connect({ durable: 'work', ackWaitMs: 600 });
    await take(1);
    await sleep(170);
    await take(1);
    await waitFor(() => restarted.has('3'));
    spy.unsubscribe();
    expect(restarted.has('1')).toBe(false);
  });
});

describe('packs', () => {
  test('a resend that was cut into other packs gives each acknowledged frame once', async () => {
    for (const [first, last] of [
      [1, 3],
      [2, 5],
      [4, 5],
      [6, 6],
    ] as const)
      await store.pack(first, last);
    await store.frame(6, '6');
    await store.frame(7, '7');
    const { next } = await connect({ durable: 'work' });
    for (const sequence of range(1, 7)) {
      const frame = await next();
      expect([frame.sequence, await frame.text()]).toEqual([sequence, String(sequence)]);
      frame.ack();
    }
    await waitFor(async () => (await durableInfo()).ack_floor.stream_seq === 6);
  });

  test('a frame that was seen but not acknowledged is not dropped', async () => {
    await store.pack(1, 2);
    await store.pack(1, 3);
    const { next, take } = await connect();
    await next();
    expect(await take(3)).toEqual([2, 1, 3]);
  });

  test('a pack is acknowledged only after all its frames, and only the rest of it comes again', async () => {
    await store.pack(1, 3);
    const { next, take } = await connect({ durable: 'work' });
    const [first, second] = [await next(), await next()];
    first.ack();
    first.ack();
    second.nak(10);
    await take(1);
    const again = await next();
    expect([again.sequence, again.deliveryCount, (await durableInfo()).num_ack_pending]).toEqual([2, 2, 1]);
    again.ack();
    void next();
    await waitFor(async () => (await durableInfo()).num_ack_pending === 0);
  });
});

describe('choosing what to read', () => {
  test.each([undefined, 'work'])('from now and a subject, with the durable name %s', async (durable) => {
    const prefix = store.stream.toLowerCase();
    await store.frame(1, 'old', `${prefix}.a`);
    const { take } = await connect({ stream: undefined, subject: `${prefix}.a`, from: 'now', durable });
    await store.frame(2, 'other', `${prefix}.b`);
    await store.frame(3, 'new', `${prefix}.a`);
    expect(await take(1)).toEqual([3]);
  });

  test('mistakes are named', async () => {
    await connect({ durable: 'work' });
    await store.manager.consumers.add(store.stream, { durable_name: 'all', ack_policy: AckPolicy.All });
    const cases: [ConsumerOptions, string, string][] = [
      [{ stream: 'NOPE' }, 'not-found', 'no stream NOPE'],
      [{ subject: 'nope.>' }, 'not-found', 'no stream holds nope.>'],
      [{ subject: 'a b' }, 'bad-argument', 'not a NATS subject'],
      [{ durable: 'a.b' }, 'bad-argument', 'cannot be a durable name'],
      [
        { durable: 'work', subject: `${store.stream.toLowerCase()}.a` },
        'durable-mismatch',
        'reads the whole stream',
      ],
      [{ durable: 'all' }, 'durable-mismatch', 'explicit'],
      [{ user: 'u' }, 'bad-argument', 'give both'],
      [{ servers: 'http://x' }, 'bad-argument', 'malformed'],
    ];
    for (const [options, code, words] of cases) {
      await expect(connect(options)).rejects.toMatchObject({ code, message: expect.stringContaining(words) });
    }
  });

  test('a durable consumer that is deleted ends the loop with an error', async () => {
    await store.frame(1, '1');
    const { next, take } = await connect({ durable: 'work' });
    await take(1);
    await waitFor(async () => (await durableInfo()).num_waiting === 1);
    await store.manager.consumers.delete(store.stream, 'work');
    await expect(next()).rejects.toMatchObject({ code: 'not-found' });
  });
});
