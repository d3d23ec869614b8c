// Frames and dead letters that do not fit one message, on listeners that have a spool.
import { randomBytes } from 'node:crypto';
import { readdirSync, readFileSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { crc32 } from 'node:zlib';
import { Consumer } from '@penstock/client';
import { pack } from 'msgpackr';
import { expect, test } from 'vitest';
import { WebSocket } from 'ws';
import { bucketContent, sha256, storedFrames } from '../e2e/large-frames-store.ts';
import { MqttPeer } from '../e2e/mqtt-peer.ts';
import {
  connectPlain,
  countMessages,
  readStream,
  startNats,
  startService,
  startSlowLink,
  tempDir,
  u32beFrame,
  waitFor,
  waitForMessages,
  withConnection,
} from '../harness/index.ts';
import { audit, flawless } from './audit.ts';
import { connectionsOf, metricReaches } from './probes.ts';
import { LARGE_EVERY, payloadOf, plainFrames } from './senders.ts';
import { allSaved, EXIT_0, emptied, FRAME_FILE, FRAMES, outage, sendAll, spooling } from './spool-setup.ts';
import { killWorker, WITH_FAULT_INJECTOR } from './worker-faults.ts';

const MIB = 1 << 20;
const DEAD = 'INGEST_DEAD';

const hashesOf = (nats, subject) =>
  withConnection(nats, async (connection) =>
    (await storedFrames(connection, subject)).map(({ hash }) => hash),
  );

async function readLetters(nats, count) {
  await using consumer = await Consumer.connect({ servers: nats.url, stream: DEAD, from: 'start' });
  const hashes = [];
  for await (const letter of consumer) if (hashes.push(sha256(await letter.bytes())) === count) break;
  return hashes;
}

test('an outage pauses no sender of large frames, and SIGTERM loses none, though the listeners then change', async () => {
  const listeners = [
    FRAMES,
    { name: 'lines', framing: 'lines', pack: { linger: '5ms' } },
    { name: 'ws', protocol: 'websocket' },
    { name: 'mqtt', protocol: 'mqtt' },
  ];
  const { nats, service, config, files } = await outage({ workers: 3, memoryPerWorker: '16MiB', listeners });
  const sent = 2 * LARGE_EVERY + 50;
  const payloads = (name) => Array.from({ length: sent }, (_, index) => payloadOf(name, index + 1));
  await Promise.all(['large-a', 'large-b'].map((name) => sendAll(service.address('frames'), name, sent)));
  await (await connectPlain(service.address('lines'))).write(`${payloads('large-lines').join('\n')}\n`);
  const ws = new WebSocket(`ws://${service.address('ws')}`);
  await waitFor(() => ws.readyState === WebSocket.OPEN);
  for (const payload of payloads('large-ws')) ws.send(payload);
  const mqtt = await MqttPeer.connect(service.address('mqtt'));
  await mqtt.send(...payloads('large-mqtt').map((payload) => mqtt.publish('t', payload)));
  await allSaved(service, 5 * sent);
  expect(await service.metric('penstock_spool_unsent_bytes')).toBeGreaterThan(11e6);

  expect(await service.stop()).toEqual(EXIT_0);
  expect(service.findLogs(/bytes wait on disk/)[0].spoolBytes).toBeGreaterThan(11e6);
  await nats.start();
  const next = await startService({ ...config, workers: 2, listeners: [FRAMES] });
  await emptied(next, files);
  const senders = ['a', 'b', 'lines', 'ws', 'mqtt'].map((name) => ({ name: `large-${name}`, sent }));
  expect(await audit(nats, senders)).toEqual(senders.map(flawless));
  expect(await withConnection(nats, bucketContent)).toEqual({ objects: 10, strayChunks: 0 });
  await metricReaches(next, 'penstock_spool_bytes', 0);
  expect(await next.metric('penstock_spool_unsent_bytes')).toBe(0);
});

test('SIGTERM on a slow link keeps the large frames that are being uploaded, and those behind them', async () => {
  const nats = await startNats();
  const link = await startSlowLink(Number(new URL(nats.url).port), 125_000);
  const { service, config, files } = await spooling(link, { drainTimeout: '2s' });
  const names = ['a', 'b', 'c', 'd', 'e'].map((name) => `large-${name}`);
  // `sendAll` returns only once the service has read all of it, which is long before the link could carry it.
  const senders = await Promise.all(names.map((name) => sendAll(service.address(), name, LARGE_EVERY + 40)));
  expect(await service.stop()).toEqual(EXIT_0);
  expect(files(FRAME_FILE)).toHaveLength(5);
  // Otherwise the link would go on delivering the stopped process's chunks.
  await link[Symbol.asyncDispose]();

  await emptied(await startService({ ...config, nats: { servers: [nats.url] } }), files);
  expect(await audit(nats, senders)).toEqual(senders.map(flawless));
  expect(await withConnection(nats, bucketContent)).toEqual({ objects: 5, strayChunks: 0 });
});

test('a link that works, but is slower than the sender, does not pause it', async () => {
  const nats = await startNats();
  const link = await startSlowLink(Number(new URL(nats.url).port), 1_000_000);
  const { service, files } = await spooling(link);
  const sender = await sendAll(service.address(), 'large-a', 12 * LARGE_EVERY);
  await allSaved(service, sender.sent);
  expect(files(FRAME_FILE).length).toBeGreaterThan(6);

  link.bytesPerSecond = 1e9;
  await emptied(service, files);
  expect(await audit(nats, [sender])).toEqual([flawless(sender)]);
});

test('a dead worker and then SIGKILL lose no finished large frame, and an unfinished one is deleted', async () => {
  const { nats, service, config, files } = await outage({}, WITH_FAULT_INJECTOR);
  const before = await sendAll(service.address(), 'large-before', 2 * LARGE_EVERY + 1);
  await allSaved(service, before.sent);
  await killWorker(service, 'terminate');
  const after = await sendAll(service.address(), 'large-after', 2 * LARGE_EVERY + 1);
  await allSaved(service, before.sent + after.sent);
  await (await connectPlain(service.address())).write(u32beFrame(Buffer.alloc(2 * MIB)).subarray(0, MIB));
  await service.until(() => files(FRAME_FILE).length === 5, 'the unfinished frame had a file');
  await service.stop('SIGKILL');

  await nats.start();
  const next = await startService(config);
  await emptied(next, files);
  expect(await audit(nats, [before, after])).toEqual([before, after].map(flawless));
  expect(next.findLogs(/large frame/).map(({ msg }) => msg)).toEqual([
    expect.stringMatching(/was still arriving/),
  ]);
  expect(await withConnection(nats, bucketContent)).toEqual({ objects: 4, strayChunks: 0 });
});

test('decoded frames and large dead letters are spooled too, and a frame that is cut off leaves a letter', async () => {
  const listeners = [
    FRAMES,
    { name: 'json', framing: 'u32be', decode: 'json' },
    { name: 'msgpack', framing: 'u32be', decode: 'msgpack' },
  ];
  const { nats, service, config, files } = await outage({ memoryPerWorker: '16MiB', listeners });
  const text = randomBytes(600_000).toString('hex');
  // The second is buffered whole, and the third is over the 2 MiB that can be.
  const [good, bad, tooLarge] = [`"${text}"`, `"${text}`, `"${text}${text}"`];
  const send = async (listener, ...parts) => {
    const peer = await connectPlain(service.address(listener));
    await peer.write(Buffer.concat(parts));
    await peer.end();
  };
  await send('json', ...[good, bad, tooLarge, '1'].map(u32beFrame));
  await send('msgpack', u32beFrame(pack(text)), u32beFrame(pack(2)));
  const cut = u32beFrame(tooLarge).subarray(0, 300_004);
  await send('frames', cut);
  expect(await service.stop()).toEqual(EXIT_0);
  expect([files(FRAME_FILE).length, files(/\.letter$/).length]).toEqual([2, 2]);

  await nats.start();
  await emptied(await startService({ ...config, listeners: [FRAMES] }), files);
  expect(await hashesOf(nats, 'ingest.json')).toEqual([good, '1'].map(sha256));
  expect(await hashesOf(nats, 'ingest.msgpack')).toEqual([good, '2'].map(sha256));
  const letters = await waitForMessages(nats, 3, DEAD);
  const summaries = letters.map(
    ({ headers }) => `${headers['Penstock-Error']} ${headers['Penstock-Complete']}`,
  );
  expect(summaries.sort()).toEqual(['frame-too-large true', 'truncated false', 'undecodable true']);
  expect((await readLetters(nats, 3)).sort()).toEqual([bad, tooLarge, cut].map(sha256).sort());
});

test('a large publish, good or bad, is acknowledged only once JetStream has it', async () => {
  const listeners = [{ name: 'mqtt', protocol: 'mqtt', decode: 'json' }];
  const { nats, service, files } = await outage({ memoryPerWorker: '16MiB', listeners });
  const [good, bad] = await Promise.all([0, 1].map(() => MqttPeer.connect(service.address())));
  const payload = `"${'x'.repeat(1_200_000)}"`;
  await good.send(good.publish('t', payload, 1, 7), good.publish('t', '1'));
  // Two connections have no order between them, and the stream's first message is checked below.
  await allSaved(service, 2);
  await bad.send(bad.publish('t', payload.slice(1), 1, 8), bad.publish('t', '2'));
  await allSaved(service, 4);
  expect([good.packets.length, bad.packets.length]).toEqual([1, 1]);

  await nats.start();
  expect(await bad.replies(1)).toEqual(['400008']);
  expect(await countMessages(nats, DEAD)).toBe(1);
  expect(await good.replies(1)).toEqual(['400007']);
  expect((await readStream(nats))[0].headers).toHaveProperty('Penstock-Object');
  await emptied(service, files);
});

test('a damaged or deleted file costs only its frame, and one without a placeholder is still sent', async () => {
  const { nats, service, config, files } = await outage({
    listeners: [FRAMES, { ...FRAMES, name: 'other' }],
  });
  const sender = await sendAll(service.address('frames'), 'large-a', 4 * LARGE_EVERY + 1);
  await sendAll(service.address('other'), 'large-b', LARGE_EVERY);
  await service.stop();
  const [flipped, deleted, headerless] = files(/^frames.*frame$/);
  for (const [file, offset] of [
    [flipped, 500_000],
    [headerless, 3],
  ]) {
    const bytes = readFileSync(file);
    bytes[offset] ^= 1;
    writeFileSync(file, bytes);
  }
  for (const file of [deleted, ...files(/^other.*spool$/)]) rmSync(file);

  await nats.start();
  const next = await startService({ ...config, listeners: [FRAMES] });
  await emptied(next, files);
  expect(await audit(nats, [sender, { name: 'large-b', sent: LARGE_EVERY }])).toMatchObject([
    { ...flawless(sender), stored: sender.sent - 3 },
    { stored: 1, last: LARGE_EVERY, damaged: 0 },
  ]);
  const named = next
    .findLogs(/the file of a large frame.*lost/)
    .map(({ file }) => `${config.spool.dir}/${file}`);
  expect(named.sort()).toEqual([flipped, deleted, headerless].sort());
  expect(await next.metric('penstock_spool_damaged_bytes_total')).toBeGreaterThan(2e6);
  expect(await withConnection(nats, bucketContent)).toEqual({ objects: 2, strayChunks: 0 });
});

test('a frame whose placeholder is torn stays behind the earlier frames, also when the outbox has shrunk', async () => {
  const { nats, service, config, files } = await outage({ memoryPerWorker: '64MiB' });
  const sender = await sendAll(service.address(), 'large-a', 6 * LARGE_EVERY);
  await service.stop();
  const [file] = files(/\.spool$/);
  truncateSync(file, statSync(file).size - 5);

  await nats.start();
  await emptied(await startService({ ...config, memoryPerWorker: '8MiB' }), files);
  expect(await audit(nats, [sender])).toEqual([flawless(sender)]);
});

test('a stop that loses a large frame, for lack of a spool, names the connection', async () => {
  const nats = await startNats();
  const service = await startService({
    nats: { servers: [nats.url] },
    listeners: [FRAMES],
    drainTimeout: '2s',
  });
  await nats.stop();
  const peer = await connectPlain(service.address());
  const address = `127.0.0.1:${peer.socket.localPort}`;
  void peer.write(plainFrames('large-a', LARGE_EVERY, 2));
  await metricReaches(service, 'penstock_connections_waiting', 1, { waits_for: 'nats' });
  expect((await service.stop()).status).toBe(1);
  expect(service.findLogs(/still waits for NATS/)).toMatchObject([{ peer: address, code: 'draining' }]);
});

test('a full spool pauses a large frame, and a drain still takes it', async () => {
  const { nats, service, config, files } = await outage({ spool: { maxBytes: '3MiB' } });
  const sending = sendAll(service.address(), 'large-a', 6 * LARGE_EVERY);
  await service.waitForLog(/has reached spool.maxBytes/);
  await waitFor(async () => (await connectionsOf(service))[0]?.waitsFor === 'nats');
  expect(files().reduce((sum, file) => sum + statSync(file).size, 0)).toBeLessThan(4 * MIB);
  expect(await service.stop()).toEqual(EXIT_0);

  await nats.start();
  await emptied(await startService(config), files);
  const sender = await sending;
  expect(await audit(nats, [sender])).toEqual([flawless(sender)]);
});

test('frames that the spool cannot hold, alone or together, go straight to the bucket', async () => {
  const nats = await startNats();
  const listeners = [FRAMES, { name: 'whole', framing: 'whole' }];
  const { service, files } = await spooling(nats, { listeners, spool: { maxBytes: '3MiB' } });
  const payloads = [2, 2, 2, 5].map((sizeMiB) => randomBytes(sizeMiB * MIB));
  const peers = await Promise.all(payloads.map(() => connectPlain(service.address('frames'))));
  // Each stops short of its end, until the unfinished frames have filled the spool.
  const frames = payloads.map(u32beFrame);
  await Promise.all(peers.map((peer, index) => peer.write(frames[index].subarray(0, -MIB / 2))));
  await service.until(
    async () => (await withConnection(nats, bucketContent)).strayChunks > 20,
    'two uploads had begun',
  );
  await Promise.all(peers.map((peer, index) => peer.write(frames[index].subarray(-MIB / 2))));
  const whole = await connectPlain(service.address('whole'));
  await whole.write(payloads[3]);
  await whole.end();

  await waitForMessages(nats, 5);
  expect((await hashesOf(nats, 'ingest.frames')).sort()).toEqual(payloads.map(sha256).sort());
  expect(await hashesOf(nats, 'ingest.whole')).toEqual([sha256(payloads[3])]);
  await emptied(service, files);
});

test('files of format version 1 are sent, and a later version is left alone', async () => {
  const u32 = (...values) => Buffer.from(new Uint32Array(values).buffer);
  const file = (version, payload, description) => {
    const json = Buffer.from(JSON.stringify(description));
    const fields = u32(version, json.length, payload.length, 0, crc32(payload), crc32(json), 1_790_000_000);
    const header = Buffer.concat([Buffer.from('PENFRAME'), fields, Buffer.alloc(28)]);
    return Buffer.concat([header, u32(crc32(header)), payload, json]);
  };
  const payload = randomBytes(2 * MIB);
  const frame = { idPrefix: 'old:_:i:', sequence: 4, peer: '127.0.0.1:9', subject: 'ingest.old' };
  const letter = {
    ...frame,
    senderHeaders: { 'Penstock-Client': 'meter' },
    key: 'k',
    sizeBytes: payload.length,
    reason: { code: 'undecodable', message: 'not JSON' },
    body: 'payload',
    isComplete: true,
  };
  const dir = tempDir();
  dir.write('old.5.9.0123456789abcdef.frame', file(1, payload, frame));
  dir.write('old.5.10.0123456789abcdef.letter', file(1, payload, letter));
  dir.write('old.5.11.0123456789abcdef.frame', file(2, payload, frame));

  const nats = await startNats();
  const service = await startService({ nats: { servers: [nats.url] }, spool: { dir: dir.path } });
  const left = () => readdirSync(dir.path).filter((name) => name.startsWith('old.'));
  await service.until(() => left().length === 1, 'two files were sent');
  expect(await hashesOf(nats, 'ingest.old')).toEqual([sha256(payload)]);
  expect(await readLetters(nats, 1)).toEqual([sha256(payload)]);
  expect((await readStream(nats, DEAD))[0]).toMatchObject({
    subject: 'ingest-dead.old',
    headers: {
      'Nats-Msg-Id': 'old:_:i:4',
      'Penstock-Client': 'meter',
      'Penstock-Key': 'k',
      'Penstock-Error': 'undecodable',
      'Penstock-Complete': 'true',
    },
  });
  await service.waitForLog(/a later version of Penstock wrote/);
});
