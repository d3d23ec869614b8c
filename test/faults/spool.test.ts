import { readdirSync, readFileSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { crc32 } from 'node:zlib';
import { expect, test } from 'vitest';
import { WebSocket } from 'ws';
import { MqttPeer } from '../e2e/mqtt-peer.ts';
import {
  connectPenstock,
  connectPlain,
  countMessages,
  readStream,
  startNats,
  startService,
  tempDir,
  u32beFrame,
  waitFor,
  waitForMessages,
} from '../harness/index.ts';
import { audit, flawless } from './audit.ts';
import { connectionsOf, metricReaches, statusOf } from './probes.ts';
import { payloadOf } from './senders.ts';
import { allSaved, FRAMES, outage, sendAll } from './spool-setup.ts';
import { killWorker, WITH_FAULT_INJECTOR } from './worker-faults.ts';

test('SIGTERM in an outage loses nothing, though the next start has fewer workers and listeners', async () => {
  const listeners = [
    FRAMES,
    { name: 'packed', framing: 'u32be', pack: true },
    { name: 'ws', protocol: 'websocket' },
    { name: 'mqtt', protocol: 'mqtt' },
    { name: 'json', framing: 'lines', decode: 'json' },
  ];
  const { nats, service, config, files } = await outage({ workers: 3, memoryPerWorker: '16MiB', listeners });
  const senders = await Promise.all([
    ...['a', 'b', 'c'].map((name) => sendAll(service.address('frames'), name, 8000)),
    sendAll(service.address('packed'), 'packed', 8000),
  ]);
  const numbers = Array.from({ length: 300 }, (_, index) => index + 1);
  const ws = new WebSocket(`ws://${service.address('ws')}`);
  await waitFor(() => ws.readyState === WebSocket.OPEN);
  for (const number of numbers) ws.send(payloadOf('ws', number));
  const mqtt = await MqttPeer.connect(service.address('mqtt'));
  await mqtt.send(...numbers.map((number) => mqtt.publish('t', payloadOf('mqtt', number))));
  await (await connectPlain(service.address('json'))).write('not json\n'.repeat(100));
  await metricReaches(service, 'penstock_frames_received_total', 32_700);

  expect(await service.stop()).toEqual({ status: 0, signal: null });
  await nats.start();
  const next = await startService({ ...config, workers: 2, listeners: [FRAMES] });
  await next.until(() => files().length === 0, 'the spool was empty');
  senders.push({ name: 'ws', sent: 300 }, { name: 'mqtt', sent: 300 });
  expect(await audit(nats, senders)).toEqual(senders.map(flawless));
  expect(await countMessages(nats, 'INGEST_DEAD')).toBe(100);
});

test('a dead worker and then SIGKILL lose nothing that is on disk, and an ack waits for JetStream', async () => {
  const listeners = [FRAMES, { name: 'mqtt', protocol: 'mqtt' }];
  const { nats, service, config, files } = await outage({ listeners }, WITH_FAULT_INJECTOR);
  const before = await sendAll(service.address(), 'before', 10_000);
  await killWorker(service, 'terminate');
  const after = await sendAll(service.address(), 'after', 10_000);
  await allSaved(service, 20_000);
  expect(await service.metric('penstock_spool_bytes')).toBeGreaterThan(10e6);
  await service.stop('SIGKILL');

  const next = await startService(config, { until: 'listening' });
  const mqtt = await MqttPeer.connect(next.address('mqtt'));
  const filler = Array.from({ length: 4000 }, () => mqtt.publish('t', Buffer.alloc(500)));
  await mqtt.send(...filler, mqtt.publish('t', 'acknowledged', 1, 7));
  await allSaved(next, 4001);
  expect(mqtt.packets).toHaveLength(1);
  await nats.start();
  expect(await mqtt.replies(1)).toEqual(['400007']);
  expect((await readStream(nats)).some(({ data }) => data.toString() === 'acknowledged')).toBe(true);
  await next.until(() => files().length === 0, 'the spool was empty');
  expect(await audit(nats, [before, after])).toEqual([before, after].map(flawless));
});

test('a full spool pauses its senders and says so, and they go on when NATS is back', async () => {
  const { nats, service, files } = await outage({ spool: { maxBytes: '4MiB' } });
  const sending = sendAll(service.address(), 'a', 30_000);
  await service.waitForLog(/has reached spool.maxBytes/);
  await waitFor(async () => (await connectionsOf(service))[0]?.waitsFor === 'nats');
  expect(files().reduce((sum, file) => sum + statSync(file).size, 0)).toBeLessThan(6 * 2 ** 20);
  expect(await service.metric('penstock_frames_unconfirmed')).toBe(0);
  const readiness = await service.get('/readyz');
  expect([readiness.status, await readiness.text()]).toEqual([
    503,
    expect.stringMatching(/cannot reach NATS.*spool.maxBytes/),
  ]);

  await nats.start();
  const sender = await sending;
  await waitForMessages(nats, sender.sent);
  expect(await audit(nats, [sender])).toEqual([flawless(sender)]);
  await metricReaches(service, 'penstock_spool_bytes', 0);
  await service.waitForLog('the spool works again');
  for (const name of ['blocked', 'unsent_bytes', 'age_seconds'])
    await metricReaches(service, `penstock_spool_${name}`, 0);
  expect(await statusOf(service, '/readyz')).toBe(200);
});

test('a drain reads paused senders into a full spool, and the next drain sends it', async () => {
  const { nats, service, config } = await outage({ spool: { maxBytes: '1MiB' } });
  const sending = [sendAll(service.address(), 'a', 10_000)];
  await service.waitForLog(/has reached spool.maxBytes/);
  sending.push(sendAll(service.address(), 'b', 300));
  await metricReaches(service, 'penstock_connections_waiting', 2, { waits_for: 'nats' });
  expect(await service.stop()).toEqual({ status: 0, signal: null });
  expect(service.findLogs(/bytes wait on disk/)[0].spoolBytes).toBeGreaterThan(4e6);

  await nats.start();
  const next = await startService(config);
  expect(await next.stop()).toEqual({ status: 0, signal: null });
  expect(next.findLogs(/bytes wait on disk/)).toEqual([]);
  const senders = await Promise.all(sending);
  expect(await audit(nats, senders)).toEqual(senders.map(flawless));
});

test('a drain waits for no ack of a spooled frame, and reads the publishes behind it', async () => {
  const listeners = [
    { name: 'mqtt', protocol: 'mqtt' },
    { name: 'events', protocol: 'penstock', decode: 'json' },
  ];
  const { nats, service, config, files } = await outage({ listeners, drainTimeout: '10m' });
  const producer = await connectPenstock(service.address('events'));
  await producer.send('not json');
  producer.socket.end();
  const mqtt = await MqttPeer.connect(service.address('mqtt'));
  const sender = { name: 'a', sent: 1500 };
  // Reading stops once 1,024 acks are owed.
  const publish = (_, at) => mqtt.publish('t', payloadOf('a', at + 1), at < 1100 ? 1 : 0, at + 1);
  void mqtt.send(...Array.from({ length: sender.sent }, publish));
  await allSaved(service, 1025);

  expect(await service.stop()).toEqual({ status: 0, signal: null });
  expect([mqtt.packets.length, service.findLogs(/is reset/)]).toEqual([1, []]);
  await nats.start();
  const next = await startService(config);
  await next.until(() => files().length === 0, 'the spool was empty');
  expect(await audit(nats, [sender])).toEqual([flawless(sender)]);
});

test('a full stream leaves the service ready, with a full spool or with stalled leftovers', async () => {
  const nats = await startNats();
  const dir = tempDir().path;
  const config = { workers: 1, nats: { servers: [nats.url], stream: { maxBytes: '1MiB' } } };
  const listeners = [{ ...FRAMES, maxFrameSize: '64KiB' }];
  const first = await startService({ ...config, listeners, spool: { dir, maxBytes: '1MiB' } });
  await sendAll(first.address(), 'a', 5000);
  await metricReaches(first, 'penstock_spool_blocked', 1);
  expect(await statusOf(first, '/readyz')).toBe(200);
  expect((await first.stop()).status).toBe(0);

  const next = await startService({
    ...config,
    listeners: [{ ...listeners[0], name: 'other' }],
    spool: { dir },
  });
  await next.waitForLog(/that frames left in the spool cannot be stored/);
  const { findings } = await (await next.get('/status')).json();
  expect(findings[0].title).toBe('NATS is not taking frames that were left in the spool');
  await nats.kill();
  await metricReaches(next, 'penstock_nats_connected', 0);
  expect([await statusOf(next, '/readyz'), await next.metric('penstock_spool_blocked')]).toEqual([200, 0]);
});

test('the unsent bytes leave out the part of a file that NATS has confirmed', async () => {
  const listeners = [{ ...FRAMES, maxFrameSize: '64KiB' }];
  const { nats, service, files } = await outage({ listeners, nats: { stream: { maxBytes: '1MiB' } } });
  await sendAll(service.address(), 'a', 3000);
  await allSaved(service, 3000);
  await nats.start();
  await metricReaches(service, 'penstock_listener_stalled', 1);
  const sizeBytes = await service.metric('penstock_spool_bytes');
  await service.until(
    async () => (await service.metric('penstock_spool_unsent_bytes')) < sizeBytes - 900_000,
    'the frames that fit the stream were no longer counted',
  );
  await service.stop();
  const bytes = readFileSync(files()[0]);
  expect(service.findLogs(/bytes wait on disk/)[0].spoolBytes).toBe(bytes.length - bytes.readUInt32LE(12));
});

test('a damaged header, a damaged record and a torn end cost only those two records', async () => {
  const { nats, service, config, files } = await outage();
  const sender = await sendAll(service.address(), 'a', 1000);
  expect((await service.stop()).status).toBe(0);
  const [file] = files();
  const bytes = readFileSync(file);
  bytes[3] ^= 1;
  bytes[bytes.indexOf('a 500 ')] ^= 1;
  writeFileSync(file, bytes);
  truncateSync(file, bytes.length - 5);

  await nats.start();
  const next = await startService(config);
  await next.until(() => files().length === 0, 'the spool was empty');
  expect(await audit(nats, [sender])).toEqual([{ ...flawless(sender), stored: 998, last: 999 }]);
  for (const message of [
    /header of a spool file is damaged/,
    /bytes of a file are damaged/,
    /no whole record/,
  ])
    await next.waitForLog(message);
  expect(await next.metric('penstock_spool_damaged_bytes_total')).toBeGreaterThan(payloadOf('a', 500).length);
});

test('a publish whose spooled copy is gone is never acknowledged', async () => {
  const { nats, service, files } = await outage({ listeners: [{ name: 'mqtt', protocol: 'mqtt' }] });
  const mqtt = await MqttPeer.connect(service.address());
  const filler = Array.from({ length: 8000 }, () => mqtt.publish('t', Buffer.alloc(500)));
  await mqtt.send(...filler, mqtt.publish('t', 'gone', 1, 1));
  await allSaved(service, 8001);
  for (const file of files()) rmSync(file);
  await mqtt.send(mqtt.publish('t', 'kept', 1, 2));
  await allSaved(service, 8002);

  await nats.start();
  await mqtt.tcp.closed;
  expect(mqtt.packets).toHaveLength(1);
  await metricReaches(service, 'penstock_spool_bytes', 0);
  expect((await readStream(nats)).at(-1).data.toString()).toBe('kept');
});

test('a spooled frame that NATS refuses becomes a dead letter, also when its listener is gone', async () => {
  const { nats, service, config } = await outage();
  const peer = await connectPlain(service.address());
  await peer.write(Buffer.concat([u32beFrame('x'.repeat(20_000)), u32beFrame('small')]));
  await allSaved(service, 2);
  await service.stop();

  await nats.start();
  await startService({
    ...config,
    nats: { ...config.nats, maxPayload: '8KiB' },
    listeners: [{ name: 'other' }],
  });
  expect((await waitForMessages(nats, 1)).map(({ data }) => data.toString())).toEqual(['small']);
  const [letter] = await waitForMessages(nats, 1, 'INGEST_DEAD');
  expect([letter.subject, letter.headers['Penstock-Subject']]).toEqual([
    'ingest-dead.frames',
    'ingest.frames',
  ]);
});

test('a file of format version 1 is sent from its confirmed offset, and a later version is left alone', async () => {
  const u32 = (...values) => Buffer.from(new Uint32Array(values).buffer);
  const entry = (payload) => {
    const headers = `NATS/1.0\r\nNats-Msg-Id: old:_:i:${payload}\r\n\r\n`;
    const size = headers.length + payload.length;
    const record = Buffer.from(
      `HPUB ingest.old _INBOX.x.0.5 ${headers.length} ${size}\r\n${headers}${payload}\r\n`,
    );
    const rest = Buffer.concat([u32(record.length, size, 1, 1_790_000_000), record]);
    return Buffer.concat([u32(0xfeedc0de, crc32(rest)), rest]);
  };
  const file = (version, ...payloads) => {
    const header = Buffer.concat([Buffer.from('PENSPOOL'), u32(version, 20 + entry(payloads[0]).length)]);
    return Buffer.concat([header, u32(crc32(header)), ...payloads.map(entry)]);
  };
  const dir = tempDir();
  dir.write('old.jetstream.5.9.65536.feedc0de.spool', file(1, '1', '2', '3'));
  dir.write('old.jetstream.5.10.65536.feedc0de.spool', file(1, '4', '5'));
  dir.write('old.jetstream.5.11.65536.feedc0de.spool', file(2, '6', '7'));

  const service = await startService({ spool: { dir: dir.path } });
  const left = () => readdirSync(dir.path).filter((name) => name.endsWith('.spool'));
  await service.until(() => left().length === 1, 'two files were sent');
  expect((await readStream(service.natsUrl)).map(({ data }) => data.toString())).toEqual(['2', '3', '5']);
  await service.waitForLog(/a later version of Penstock wrote/);
});
