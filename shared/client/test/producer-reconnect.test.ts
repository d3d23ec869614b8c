import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { freePort, penstockFrame, waitFor } from '../../../test/harness/index.ts';
import { parseAddress } from '../src/producer/address.ts';
import { ReplyParser } from '../src/producer/reply-parser.ts';
import { RetryPlan } from '../src/producer/retry-plan.ts';
import { type MockPeer, startMock } from './mock-service.ts';
import { outcomeOf, testProducer } from './test-producer.ts';

test('what has no ACK is resent to the next address, under the same instance and sequences', async () => {
  const [first, second] = [await startMock({ isMute: true }), await startMock()];
  const producer = testProducer({ to: [`127.0.0.1:${await freePort()}`, first.to, second.to] });
  const sends = ['a', 'b', 'c'].map((text) => producer.send(text));
  const peer = await first.peer(0, 3);
  peer.ack(1);
  peer.reject(2, 'refused');
  await sends[0];
  peer.socket.resetAndDestroy();
  await Promise.all(sends);
  expect(second.texts()).toEqual(['b', 'c']);
  expect(second.peers[0]).toMatchObject({ sequences: [2, 3], hello: peer.hello });
});

test('frames of mixed sizes arrive intact however often the connection is cut', async () => {
  const seen = new Map<number, Buffer>();
  const mock = await startMock({
    onData(peer, { sequence, payload }) {
      expect(payload.equals(seen.get(sequence) ?? payload)).toBe(true);
      seen.set(sequence, payload);
      if (peer.frames.length === 150) peer.socket.destroy();
      else if (sequence % 20 === 0) peer.ack(sequence);
    },
  });
  const producer = testProducer({ to: [mock.to, mock.to], windowBytes: 4_000_000 });
  const sizes = await fc.sample(fc.oneof(fc.nat(50), fc.nat(50), fc.nat(90_000)), { seed: 3, numRuns: 600 });
  const sends = [];
  for (const [index, size] of sizes.entries()) {
    await producer.ready();
    sends.push(producer.send(Buffer.alloc(size, index)));
  }
  await Promise.all(sends);
  expect(sizes.filter((size, index) => !seen.get(index + 1)?.equals(Buffer.alloc(size, index)))).toEqual([]);
  expect(mock.peers.length).toBeGreaterThan(3);
});

test('after GOAWAY it sends nothing more, waits for its ACKs, and moves on', async () => {
  const [leaving, next] = [await startMock({ isMute: true }), await startMock()];
  const producer = testProducer({ to: [leaving.to, next.to] });
  const before = producer.send('before');
  const peer = await leaving.peer(0, 1);
  peer.say('GOAWAY', 'draining');
  peer.write('PING', 'in order');
  await waitFor(() => peer.pongs.length === 1);
  const after = producer.send('after');
  peer.write('PING', 'and more');
  await waitFor(() => peer.pongs.length === 2);
  expect(next.peers).toEqual([]);
  peer.ack(1);
  await Promise.all([before, after]);
  expect([leaving.texts(), next.texts()]).toEqual([['before'], ['after']]);
});

test('a connection that is cut after GOAWAY is reported with its reason', async () => {
  const [leaving, next] = [await startMock({ isMute: true }), await startMock()];
  const retries: string[] = [];
  const stored = testProducer({
    to: [leaving.to, next.to],
    onRetry: ({ message }) => retries.push(message),
  }).send('slow');
  const peer = await leaving.peer(0, 1);
  peer.say('GOAWAY', 'max-age');
  peer.socket.end();
  await stored;
  expect(retries).toEqual([`${leaving.to} said max-age, and then closed the connection`]);
});

test.each(['bad-hello', 'unauthorized', 'bad-sequence', 'bad-frame'])(
  'the ERROR %s is final',
  async (code) => {
    const mock = await startMock({ onHello: (peer) => peer.say('ERROR', code) });
    const producer = testProducer({ to: mock.to });
    expect(await Promise.all([producer.connect(), producer.send('a')].map(outcomeOf))).toEqual([code, code]);
    expect(await outcomeOf(producer.send('b'))).toBe(code);
    expect(mock.peers).toHaveLength(1);
  },
);

test.each<[string, (peer: MockPeer) => void, string]>([
  ['the ERROR overloaded', (peer) => peer.say('ERROR', 'overloaded'), 'said overloaded: because'],
  [
    'an HTTP answer',
    (peer) => peer.socket.write('HTTP/1.1 400 Bad Request\r\n'),
    'sent an HTTP answer; use the port of a listener with protocol penstock',
  ],
  ["NATS's INFO", (peer) => peer.socket.write('INFO {}\r\n'), "sent a NATS server's greeting"],
  ['an ACK for what was never sent', (peer) => peer.ack(1), 'an ACK for frame 1'],
  ['a REJECT for what was never sent', (peer) => peer.reject(1, 'refused'), 'a REJECT for frame 1'],
  ['a WELCOME of another version', (peer) => peer.write('WELCOME', '{"version":2}'), 'not of version 1'],
])('%s is reported and retried', async (_, misbehave, words) => {
  const mock = await startMock({
    onHello: (peer) => (mock.peers.length === 1 ? misbehave(peer) : peer.welcome()),
  });
  const retries: string[] = [];
  await testProducer({ to: mock.to, onRetry: (error) => retries.push(error.message) }).send('a');
  expect(retries).toEqual([expect.stringContaining(words)]);
  expect(mock.texts()).toEqual(['a']);
});

test('it gives up after retryForMs with the cause, and works again once the service is there', async () => {
  const port = await freePort();
  const producer = testProducer({ to: String(port), retryForMs: 60 });
  await expect(producer.send('a')).rejects.toMatchObject({
    code: 'unreachable',
    message: expect.stringContaining(`127.0.0.1:${port} refused the connection`),
  });
  const mock = await startMock({ port });
  await producer.send('b');
  expect(mock.peers[0]?.frames).toMatchObject([{ sequence: 2, payload: Buffer.from('b') }]);
});

test('it pings a quiet service, stays with one that answers, and leaves one that does not', async () => {
  const [mute, live] = [
    await startMock({ isMute: true, pingIntervalMs: 15 }),
    await startMock({ pingIntervalMs: 15 }),
  ];
  await testProducer({ to: [mute.to, live.to] }).send('a');
  expect(mute.peers[0]?.pingCount).toBeGreaterThan(0);
  const peer = await live.peer(0);
  await waitFor(() => peer.pingCount > 5);
  expect(live.peers).toHaveLength(1);
});

test('the plan tries each address at once, then backs off to a cap, and gives up on time', () => {
  const plan = new RetryPlan(['a:1', '[::1]:2'].map(parseAddress), 60_000);
  const delays = Array.from({ length: 20 }, () => plan.fail(1000) as number);
  expect(delays.filter((_, at) => at % 2 === 0)).toEqual(Array(10).fill(0));
  expect(delays[1]).toBeLessThanOrEqual(50);
  expect(delays[19]).toSatisfy((delayMs: number) => delayMs >= 1500 && delayMs <= 3000);
  expect([plan.fail(61_000), plan.address.text, plan.fail(61_000)]).toEqual([0, '[::1]:2', undefined]);
});

test('replies parse alike when fed a byte at a time, and extensions are skipped', () => {
  const bytes = Buffer.concat([
    penstockFrame(200, 'an extension'),
    penstockFrame('ACK', Buffer.from('001fffffffffffff', 'hex')),
    penstockFrame('GOAWAY', 'not JSON'),
  ]);
  const parser = new ReplyParser();
  expect([...bytes].flatMap((byte) => parser.parse(Buffer.of(byte)))).toEqual([
    { type: 'ack', sequence: Number.MAX_SAFE_INTEGER },
    { type: 'goaway', reason: { code: 'refused', message: 'the service gave no reason' } },
  ]);
});
