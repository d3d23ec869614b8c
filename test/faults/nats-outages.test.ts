import { expect, test } from 'vitest';
import {
  connectPenstock,
  connectPlain,
  dataFrame,
  freePort,
  NatsServer,
  startNats,
  startService,
  waitFor,
} from '../harness/index.ts';
import { allConfirmed, audit, flawless } from './audit.ts';
import { metricReaches, statusOf } from './probes.ts';
import { moreAcks, PlainSender, ProducerSender, payloadOf, plainFrames } from './senders.ts';

const TIMEOUT_MS = 1500;
const keepAlive = { interval: '100ms', timeout: `${TIMEOUT_MS}ms` };
const frameTimeout = `${TIMEOUT_MS}ms`;
const PINGS_PER_TIMEOUT = TIMEOUT_MS / 100;

/** Its outboxes fill at once, and its time-outs are shorter than any outage here. */
const impatient = (nats) => ({
  workers: 1,
  memoryPerWorker: '2MiB',
  nats: { servers: [nats.url] },
  listeners: [
    { name: 'events', protocol: 'penstock', keepAlive, frameTimeout },
    { name: 'frames', framing: 'u32be', keepAlive: { ...keepAlive, ping: 'p' }, frameTimeout },
  ],
});

/** Sends more than the outboxes hold, and watches the paused peers for longer than their time-outs. */
async function rideOutOutage(service, nats, restore) {
  const sent = 4000;
  const numbers = Array.from({ length: sent }, (_, index) => index + 1);
  const data = Buffer.concat(numbers.map((number) => dataFrame(number, payloadOf('producer', number))));
  const frames = plainFrames('plain', 1, sent);
  const producer = await connectPenstock(service.address('events'));
  void producer.write(data);
  const plain = await connectPlain(service.address('frames'));
  const plainClosed = plain.write(frames).then(() => plain.end());
  await metricReaches(service, 'penstock_connections_waiting', 2, { waits_for: 'nats' });

  const pings = () => Math.min(producer.framesOf('PING').length, plain.received.length);
  const goal = pings() + PINGS_PER_TIMEOUT + 3;
  await waitFor(() => pings() >= goal || producer.isClosed || plain.isClosed);
  await service.until(async () => (await statusOf(service, '/readyz')) === 503, '/readyz failed');
  expect(await (await service.get('/readyz')).text()).toContain(`cannot reach NATS at ${nats.url}`);
  expect(await statusOf(service, '/healthz')).toBe(200);
  expect([producer.isClosed, plain.isClosed, producer.acked]).toEqual([false, false, 0]);
  expect(await service.metric('penstock_frames_received_total')).toBeLessThan(sent);

  await restore();
  await producer.waitForAck(sent);
  await Promise.all([plainClosed, producer.end()]);
  await allConfirmed(service);
  const senders = ['producer', 'plain'].map((name) => ({ name, sent }));
  expect(await audit(nats, senders)).toEqual(senders.map(flawless));
  expect(await service.metric('penstock_connections_closed_total')).toBe(0);
  await service.until(async () => (await statusOf(service, '/readyz')) === 200, '/readyz recovered');
}

test('with NATS absent at start, peers are paused and pinged, and all is stored once it comes', async () => {
  const nats = new NatsServer(await freePort());
  const service = await startService(impatient(nats), { until: 'listening' });

  await rideOutOutage(service, nats, async () => {
    expect(service.findLogs('ready')).toEqual([]);
    await nats.start();
  });

  await service.waitForLog('ready');
  expect(service.findLogs(/cannot reach NATS/)).toHaveLength(1);
});

test('with NATS frozen, peers are paused and pinged, and all is stored once it thaws', async () => {
  const nats = await startNats();
  const service = await startService(impatient(nats));
  nats.pause();

  await rideOutOutage(service, nats, () => nats.resume());

  expect(service.findLogs(/it answers no ping/)).not.toEqual([]);
});

test('NATS killed in mid-stream and restarted stores every frame once and in order', async () => {
  const nats = await startNats();
  const service = await startService({ nats: { servers: [nats.url] } });
  const producers = ['a', 'b'].map((name) => new ProducerSender(service.address('events'), name));
  const plain = await Promise.all(
    ['c', 'd'].map((name) => PlainSender.start(service.address('frames'), name)),
  );

  for (let round = 0; round < 2; round++) {
    await moreAcks(producers);
    await nats.kill();
    await metricReaches(service, 'penstock_ready', 0);
    await nats.start();
  }
  await moreAcks(producers);

  const senders = [...producers, ...plain];
  await Promise.all(senders.map((sender) => sender.finish()));
  await allConfirmed(service);
  expect(await audit(nats, senders)).toEqual(senders.map(flawless));
  expect(producers.flatMap(({ retries }) => retries)).toEqual([]);
});
