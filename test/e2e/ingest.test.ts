import { createHash } from 'node:crypto';
import { connect as connectOlderClient } from 'nats';
import { expect, test } from 'vitest';
import {
  connectPenstock,
  connectPlain,
  countMessages,
  dataFrame,
  readStream,
  startNats,
  startService,
  u32beFrame,
  waitFor,
  waitForMessages,
} from '../harness/index.ts';

async function start(listeners, settings = {}) {
  const nats = await startNats();
  const service = await startService({ nats: { servers: [nats.url] }, listeners, ...settings });
  return { nats, service };
}

/** The same numbers below `bound` in every run. */
function seeded(seed) {
  let state = seed + 1;
  return (bound) => {
    state = (state * 48271) % 2147483647;
    return state % bound;
  };
}

function payloads(seed, count) {
  const random = seeded(seed);
  return Array.from({ length: count }, (_, index) => {
    const outputLength = [0, random(40), random(600), random(20_000)][random(4)];
    return createHash('shake256', { outputLength }).update(`${seed} ${index}`).digest();
  });
}

const hex = (buffers) => buffers.map((bytes) => bytes.toString('hex'));

test('frames cut anywhere, from many connections, are stored byte for byte and in order', async () => {
  const { nats, service } = await start(undefined);
  const sent = await Promise.all(
    Array.from({ length: 24 }, async (_, seed) => {
      const isPlain = seed % 2 === 0;
      const peer = isPlain
        ? await connectPlain(service.address('frames'))
        : await connectPenstock(service.address('events'));
      const frames = payloads(seed, 60);
      const wire = frames.map((bytes, index) =>
        isPlain ? u32beFrame(bytes) : dataFrame(index + 1, bytes, 'k'),
      );
      const random = seeded(seed);
      await peer.writeInPieces(Buffer.concat(wire), () => 1 + random(random(2) ? 9 : 9000));
      return { address: `127.0.0.1:${peer.socket.localPort}`, isPlain, frames };
    }),
  );
  const stored = await waitForMessages(nats, 24 * 60);
  expect(stored).toHaveLength(24 * 60);
  for (const { address, isPlain, frames } of sent) {
    const own = stored.filter(
      ({ headers }) =>
        headers['Penstock-Peer'] === address && isPlain === headers['Nats-Msg-Id'].startsWith('frames:'),
    );
    expect(hex(own.map(({ data }) => data))).toEqual(hex(frames));
    expect(own.map(({ headers }) => Number(headers['Nats-Msg-Id'].split(':')[3]))).toEqual(
      frames.map((_, i) => i + 1),
    );
    expect(new Set(own.map(({ subject }) => subject))).toEqual(
      new Set([isPlain ? 'ingest.frames' : 'ingest.events.k']),
    );
  }
  for (const worker of [0, 1])
    expect(await service.metric('penstock_worker_connections', { worker })).toBe(12);
  await waitFor(async () => (await service.metric('penstock_pool_used_bytes')) === 0);
});

test('an unfinished frame holds segments, which return when its sender goes', async () => {
  const { service } = await start(undefined);
  const peer = await connectPlain(service.address('frames'));
  await peer.write(u32beFrame(Buffer.alloc(100_000)).subarray(0, 50_000));
  await waitFor(async () => (await service.metric('penstock_pool_used_bytes')) >= 49_000);
  peer.reset();
  await waitFor(async () => (await service.metric('penstock_pool_used_bytes')) === 0);
  expect(await service.metric('penstock_connections')).toBe(0);
});

test('frames resent to a second process are stored once, and the older nats package reads them', async () => {
  const { nats, service } = await start(undefined);
  const second = await startService({ nats: { servers: [nats.url] } });
  for (const [each, count] of [
    [service, 30],
    [second, 50],
  ]) {
    const peer = await connectPenstock(each.address('events'), { hello: { producer: 'p', instance: 'i' } });
    for (let n = 1; n <= count; n++) void peer.send(`frame ${n}`, 'a.b *');
    await peer.waitForAck(count);
  }
  expect(await countMessages(nats)).toBe(50);

  const older = await connectOlderClient({ servers: nats.url });
  const batch = await (await older.jetstream().consumers.get('INGEST')).fetch({ max_messages: 50 });
  const read = await Array.fromAsync(batch, (m) => [m.subject, m.headers.get('Nats-Msg-Id'), m.string()]);
  await older.close();
  expect(read).toEqual(
    Array.from({ length: 50 }, (_, i) => [
      'ingest.events.a.b%20%2A',
      `events:p:i:${i + 1}`,
      `frame ${i + 1}`,
    ]),
  );
});

test('core delivery publishes bare messages, and acks after a flush', async () => {
  const { nats, service } = await start([{ name: 'fast', protocol: 'penstock', delivery: 'core' }]);
  const connection = await nats.connect();
  const messages = [];
  connection.subscribe('ingest.>', { callback: (_, message) => messages.push(message) });
  await connection.flush();
  const peer = await connectPenstock(service.address());
  for (let n = 1; n <= 500; n++) void peer.send(`${n}`);
  await peer.waitForAck();
  await waitFor(() => messages.length === 500);
  expect(messages.map((m) => [m.subject, m.headers, m.string()])).toEqual(
    Array.from({ length: 500 }, (_, i) => ['ingest.fast._', undefined, `${i + 1}`]),
  );
});

test('pings during heavy acking never land inside another frame', async () => {
  const keepAlive = { interval: '20ms', timeout: '30s' };
  const { nats, service } = await start([{ name: 'events', protocol: 'penstock', keepAlive }]);
  const peer = await connectPenstock(service.address());
  // Each burst is still being acked when the silence behind it brings a ping.
  for (let pings = 0; pings < 10; pings++) {
    await peer.write(Buffer.concat(Array.from({ length: 3000 }, () => dataFrame(peer.nextSequence++, 'x'))));
    await waitFor(() => peer.framesOf('PING').length > pings);
  }
  await peer.waitForAck();
  expect(new Set(peer.frames.map(({ type }) => type))).toEqual(new Set(['WELCOME', 'ACK', 'PING']));
  expect(peer.frames.slice(1).every(({ body }) => body.length === 8)).toBe(true);
  const acks = peer.framesOf('ACK').map(({ sequence }) => sequence);
  expect(acks).toEqual([...new Set(acks)].sort((a, b) => a - b));
  expect(await countMessages(nats)).toBe(30_000);
});

test('a silent peer is closed, and one that answers is not', async () => {
  const timing = { interval: '100ms', timeout: '1s' };
  const { nats, service } = await start([
    { name: 'events', protocol: 'penstock', keepAlive: timing },
    { name: 'meters', framing: 'lines', keepAlive: { ...timing, ping: 'ping\n', pong: 'pong\n' } },
    { name: 'quiet', framing: 'lines', keepAlive: { interval: '100ms' } },
  ]);
  const quiet = await connectPlain(service.address('quiet'));
  const answering = [
    await connectPenstock(service.address('events')),
    await connectPlain(service.address('meters')),
  ];
  answering[1].socket.on('data', () => answering[1].write('pong\n'));
  await waitFor(() => answering[0].framesOf('PING').length >= 2);
  const silent = [
    await connectPenstock(service.address('events'), { answerPings: false }),
    await connectPlain(service.address('meters')),
  ];
  await Promise.all(silent.map((peer) => peer.closed));
  expect(silent[0].frames.at(-1)).toMatchObject({ type: 'ERROR', json: { code: 'timeout' } });
  expect(silent[1].received.toString()).toMatch(/^(ping\n)+$/);
  expect([...answering, quiet].map((peer) => peer.isClosed)).toEqual([false, false, false]);
  expect(quiet.received).toHaveLength(0);
  expect(await readStream(nats)).toEqual([]);
});
