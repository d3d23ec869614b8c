// Large frames in the spool, with a bucket that cannot hold them all.
import { isDeepStrictEqual } from 'node:util';
import { Objm } from '@nats-io/obj';
import { Consumer } from '@penstock/client';
import { expect, test } from 'vitest';
import { bucketContent, sha256 } from '../e2e/large-frames-store.ts';
import {
  connectPlain,
  countMessages,
  startNats,
  startService,
  startSlowLink,
  u32beFrame,
  waitForMessages,
  withConnection,
} from '../harness/index.ts';
import { audit, flawless } from './audit.ts';
import { metricReaches } from './probes.ts';
import { LARGE_EVERY, payloadOf } from './senders.ts';
import {
  allSaved,
  EXIT_0,
  emptied,
  FRAME_FILE,
  FRAMES,
  limitBucket,
  outage,
  sendAll,
  spooling,
  updateStream,
} from './spool-setup.ts';

const MIB = 1 << 20;
const DEAD = 'INGEST_DEAD';

const bucketHolds = (service, nats, objects) =>
  service.until(
    async () => isDeepStrictEqual(await withConnection(nats, bucketContent), { objects, strayChunks: 0 }),
    `the bucket had ${objects} objects`,
  );

test('a full bucket pauses no sender, is named as the cause, and SIGTERM keeps the frames', async () => {
  const nats = await startNats();
  const { service, config, files } = await spooling(nats, { drainTimeout: '1s' });
  await limitBucket(nats, 2 * MIB);
  const sender = await sendAll(service.address(), 'large-a', 4 * LARGE_EVERY + 10);
  await metricReaches(service, 'penstock_listener_stalled', 1);
  const titles = async () => (await (await service.get('/status')).json()).findings.map(({ title }) => title);
  await service.until(
    async () => (await titles()).includes('Large frames wait on disk'),
    'the page named it',
  );
  await service.waitForLog(/behind a large frame: the bucket INGEST_LARGE is full/);
  expect(await countMessages(nats)).toBe(2 * LARGE_EVERY - 1);
  expect(await service.stop()).toEqual(EXIT_0);

  await limitBucket(nats, 8 * MIB);
  await emptied(await startService(config), files);
  expect(await audit(nats, [sender])).toEqual([flawless(sender)]);
});

test('after a restart, the room that a consumer frees goes to the oldest frame', async () => {
  const nats = await startNats();
  const settings = {
    drainTimeout: '1s',
    nats: { stream: { retention: 'workqueue' }, largeFrames: { maxBytes: '4MiB' } },
  };
  const { service, config } = await spooling(nats, settings);
  const payloads = [15, 19, 19, 11, 11].map((size, index) => Buffer.alloc(size * 100_000, index));
  await (await connectPlain(service.address())).write(Buffer.concat(payloads.map(u32beFrame)));
  await allSaved(service, payloads.length);
  await service.waitForLog(/bucket INGEST_LARGE (is full|has its room reserved)/);
  expect(await service.stop()).toEqual(EXIT_0);

  const next = await startService(config);
  await using consumer = await Consumer.connect({ servers: nats.url, durable: 'reader' });
  const hashes = [];
  for await (const frame of consumer) {
    hashes.push(sha256(await frame.bytes()));
    await frame.ack();
    if (hashes.length === payloads.length) break;
  }
  expect(hashes).toEqual(payloads.map(sha256));
  expect(next.findLogs(/later frames go ahead/)).toEqual([]);
});

test('SIGKILL just after a pointer is stored and consumed leaves no object, and no duplicate', async () => {
  const nats = await startNats();
  const link = await startSlowLink(Number(new URL(nats.url).port), 1e9);
  const stream = { retention: 'workqueue', duplicateWindow: '100ms' };
  const { service, config, files } = await spooling(link, {
    nats: { stream, largeFrames: { maxBytes: '2MiB' } },
  });
  await using consumer = await Consumer.connect({ servers: nats.url, durable: 'reader' });
  // The link carries the pointer's ack, and is then too slow for the requests that record the pointer.
  const connection = await nats.connect();
  connection.subscribe('ingest.frames', {
    max: 1,
    callback: () => Object.assign(link, { bytesPerSecond: 300 }),
  });
  await connection.flush();
  await (await connectPlain(service.address())).write(u32beFrame(Buffer.alloc(1_200_000)));
  await metricReaches(service, 'penstock_frames_stored_total', 1);
  await service.stop('SIGKILL');
  await link[Symbol.asyncDispose]();
  expect(files(FRAME_FILE)).toHaveLength(1);
  for await (const frame of consumer) {
    await frame.bytes();
    await frame.ack();
    break;
  }

  const next = await startService({ ...config, nats: { ...config.nats, servers: [nats.url] } });
  await emptied(next, files);
  await bucketHolds(next, nats, 0);
  expect(await next.metric('penstock_frames_stored_total')).toBe(0);
});

test('a large dead letter waits for room in the bucket, and keeps all its bytes', async () => {
  const nats = await startNats();
  const listeners = [{ ...FRAMES, decode: 'json' }];
  const { service, files } = await spooling(nats, { listeners, memoryPerWorker: '16MiB' });
  await limitBucket(nats, 3 * MIB);
  const good = JSON.stringify('x'.repeat(1_500_000));
  const peer = await connectPlain(service.address());
  await peer.write(u32beFrame(good));
  await waitForMessages(nats, 1);
  await peer.write(u32beFrame(good.slice(1)));
  // Its four attempts, after which it would otherwise be cut, are over by then.
  await service.until(
    async () => (await service.metric('penstock_spool_age_seconds')) > 9,
    'the letter had waited',
  );
  expect(await countMessages(nats, DEAD)).toBe(0);

  await limitBucket(nats, 8 * MIB);
  await emptied(service, files);
  expect((await waitForMessages(nats, 1, DEAD))[0].headers['Penstock-Complete']).toBe('true');
});

test('a restart uploads a frame again if its object was deleted', async () => {
  const nats = await startNats();
  const { service, config, files } = await spooling(nats);
  await updateStream(nats, 'INGEST', { max_msgs: 10, discard: 'new' });
  const sender = await sendAll(service.address(), 'large-a', LARGE_EVERY);
  await bucketHolds(service, nats, 1);
  await service.stop();
  await withConnection(nats, async (connection) => {
    const store = await new Objm(connection).open('INGEST_LARGE');
    await store.delete((await store.list())[0].name);
  });

  await updateStream(nats, 'INGEST', { max_msgs: -1 });
  await emptied(await startService(config), files);
  expect(await audit(nats, [sender])).toEqual([flawless(sender)]);
});

test('a restart uses the objects that were uploaded already, so a bucket needs no room for them twice', async () => {
  const nats = await startNats();
  const { service, config, files } = await spooling(nats);
  const limitStream = (maxMessages) =>
    updateStream(nats, 'INGEST', { max_msgs: maxMessages, discard: 'new' });
  await Promise.all([limitBucket(nats, 2.5 * MIB), limitStream(10)]);
  const sender = await sendAll(service.address(), 'large-a', 2 * LARGE_EVERY + 1);
  await bucketHolds(service, nats, 2);
  expect(await service.stop()).toEqual(EXIT_0);
  expect(files(FRAME_FILE)).toHaveLength(2);

  await limitStream(-1);
  await emptied(await startService(config), files);
  expect(await audit(nats, [sender])).toEqual([flawless(sender)]);
  expect(await withConnection(nats, bucketContent)).toEqual({ objects: 2, strayChunks: 0 });
});

test('a spooled frame that the bucket can never hold becomes a dead letter', async () => {
  const { nats, service, config, files } = await outage();
  const sender = await sendAll(service.address(), 'large-a', LARGE_EVERY + 1);
  await service.stop();
  await nats.start();
  await limitBucket(nats, MIB);

  await emptied(await startService(config), files);
  expect(await audit(nats, [sender])).toEqual([{ ...flawless(sender), stored: LARGE_EVERY }]);
  const [{ headers, data }] = await waitForMessages(nats, 1, DEAD);
  const payload = payloadOf(sender.name, LARGE_EVERY);
  expect(headers).toMatchObject({
    'Penstock-Complete': 'false',
    'Penstock-Size': String(payload.length),
    'Penstock-Reason': expect.stringMatching(/too large for the bucket/),
  });
  expect(data.length > 500_000 && payload.startsWith(data.toString())).toBe(true);
});
