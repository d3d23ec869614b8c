import { randomBytes } from 'node:crypto';
import { buffer } from 'node:stream/consumers';
import { jetstreamManager } from '@nats-io/jetstream';
import type { NatsConnection } from '@nats-io/transport-node';
import { connect as connectOlderClient } from 'nats';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { outcomeOf, testProducer } from '../../shared/client/test/test-producer.ts';
import {
  connectPenstock,
  connectPlain,
  type NatsServer,
  readStream,
  type Service,
  startNats,
  startService,
  u32beFrame,
  waitFor,
} from '../harness/index.ts';
import { sha256, storedFrames } from './large-frames-store.ts';

const MAX_PAYLOAD = 32_768;
const STREAM_LIMIT = 10_000;
const THIRTY_DAYS_NS = 30 * 86_400e9;
const MAX_FRAME = 300_000;
/** More than the headers of any message here. */
const HEADER_ROOM = 170;

const varint = (value) => (value < 128 ? [value] : [(value % 128) + 128, ...varint(value >> 7)]);
const withLength = (bytes, write) => (payload) => {
  const header = Buffer.alloc(bytes);
  write(header, payload.length);
  return Buffer.concat([header, payload]);
};
const FRAMINGS = {
  u24le: withLength(3, (header, length) => header.writeUIntLE(length, 0, 3)),
  u64be: withLength(8, (header, length) => header.writeUInt32BE(length, 4)),
  ascii6: withLength(6, (header, length) => header.write(String(length).padStart(6, '0'))),
  varint: (payload) => Buffer.concat([Buffer.from(varint(payload.length)), payload]),
  netstring: (payload) => `${payload.length}:${payload},`,
  syslog: (payload) => `${payload.length} ${payload}`,
  lines: (payload) => `${payload}\r\n`,
  json: (payload) => payload,
};

const resources = new AsyncDisposableStack();
let server: NatsServer;
let nats: NatsConnection;
let service: Service;
beforeAll(async () => {
  server = resources.use(await startNats({ config: `max_payload: ${MAX_PAYLOAD}` }));
  nats = await server.connect();
  const { streams } = await jetstreamManager(nats);
  await streams.add({
    name: 'NARROW',
    subjects: ['narrow.>'],
    max_msg_size: STREAM_LIMIT,
    max_age: THIRTY_DAYS_NS,
  });
  const listeners = [
    { name: 'events', protocol: 'penstock', maxFrameSize: MAX_FRAME },
    { name: 'frames' },
    { name: 'narrow', protocol: 'penstock', subject: 'narrow.{key}' },
    { name: 'capped', maxFrameSize: MAX_FRAME },
    { name: 'decoded', protocol: 'penstock', decode: 'json', maxFrameSize: '1GiB' },
    { name: 'endless', framing: 'lines', maxFrameSize: '1GiB' },
    { name: 'core', protocol: 'penstock', delivery: 'core', subject: 'live' },
    ...Object.keys(FRAMINGS).map((framing) => ({ name: framing, framing })),
  ];
  service = resources.use(await startService({ workers: 1, nats: { servers: [server.url] }, listeners }));
});
afterAll(() => resources.disposeAsync());

const fingerprint = (payload) => ({ sizeBytes: payload.length, hash: sha256(payload) });
const jsonText = (sizeBytes) => Buffer.from(`"${randomBytes(sizeBytes).toString('hex', 1, sizeBytes / 2)}"`);
const waitForFrames = (count, subject, stream) =>
  waitFor(async () => {
    const frames = await storedFrames(nats, subject, stream);
    return frames.length >= count && frames;
  });
const waitForLetter = (listener) =>
  waitFor(async () =>
    (await readStream(nats, 'INGEST_DEAD')).find(({ subject }) => subject === `ingest-dead.${listener}`),
  );

test.each([
  ['events', 'ingest.events.sweep', 'INGEST', MAX_PAYLOAD],
  ['frames', 'ingest.frames', 'INGEST', MAX_PAYLOAD],
  ['narrow', 'narrow.sweep', 'NARROW', STREAM_LIMIT],
])('on %s, each size around the threshold is stored, in order', async (listener, subject, stream, limit) => {
  const payloads = Array.from({ length: HEADER_ROOM + 2 }, (_, at) => randomBytes(limit - HEADER_ROOM + at));
  payloads.push(Buffer.from('small again'));
  if (listener === 'frames') {
    const peer = await connectPlain(service.address(listener));
    await peer.write(Buffer.concat(payloads.map(u32beFrame)));
    await peer.end();
  } else {
    const producer = testProducer({ to: service.address(listener) });
    await Promise.all(payloads.map((payload) => producer.send(payload, { key: 'sweep' })));
  }
  const frames = await waitForFrames(payloads.length, subject, stream);
  expect(frames).toMatchObject(payloads.map(fingerprint));
  expect(frames.map(({ isLarge }) => (isLarge ? 'L' : 'i')).join('')).toMatch(/^i+L+i$/);
});

test('a penstock listener takes maxFrameSize − 1 and + 0, rejects + 1, and goes on', async () => {
  const payloads = [MAX_FRAME - 1, MAX_FRAME, MAX_FRAME + 1, 5].map((size) => randomBytes(size));
  const peer = await connectPenstock(service.address('events'));
  for (const payload of payloads) await peer.send(payload, 'limit');
  await peer.waitForAck();
  expect(peer.framesOf('REJECT')).toMatchObject([{ sequence: 3, json: { code: 'frame-too-large' } }]);
  expect(await storedFrames(nats, 'ingest.events.limit')).toMatchObject(
    payloads.toSpliced(2, 1).map(fingerprint),
  );
});

test('a plain listener takes maxFrameSize − 1 and + 0, and closes at + 1', async () => {
  const payloads = [MAX_FRAME - 1, MAX_FRAME, MAX_FRAME + 1].map((size) => randomBytes(size));
  const peer = await connectPlain(service.address('capped'));
  await peer.write(Buffer.concat(payloads.map(u32beFrame)));
  await peer.closed;
  expect((await waitForLetter('capped')).headers['Penstock-Error']).toBe('frame-too-large');
  expect(await waitForFrames(2, 'ingest.capped')).toMatchObject(payloads.slice(0, 2).map(fingerprint));
});

test.each(Object.entries(FRAMINGS))(
  'a large %s frame keeps its bytes and its place',
  async (name, encode) => {
    const payloads = [10, 200_000, 12].map(jsonText);
    const peer = await connectPlain(service.address(name));
    await peer.writeInPieces(Buffer.concat(payloads.map((payload) => Buffer.from(encode(payload)))), 30_011);
    await peer.end();
    expect(await waitForFrames(3, `ingest.${name}`)).toEqual(
      payloads.map((payload, at) => ({ ...fingerprint(payload), isLarge: at === 1 })),
    );
  },
);

test('a large frame that must be decoded is stored only if it is valid', async () => {
  const valid = jsonText(200_000);
  const producer = testProducer({ to: service.address('decoded') });
  const outcomes = [valid.subarray(0, -1), valid].map((payload) => outcomeOf(producer.send(payload)));
  expect(await Promise.all(outcomes)).toEqual(['undecodable', 'stored']);
  expect(await storedFrames(nats, 'ingest.decoded._')).toEqual([{ ...fingerprint(valid), isLarge: true }]);
});

test('a frame that must be held whole is refused above an eighth of memoryPerWorker', async () => {
  const payload = jsonText(8 * 1024 * 1024 + 2);
  await expect(testProducer({ to: service.address('decoded') }).send(payload)).rejects.toMatchObject({
    code: 'frame-too-large',
    message: expect.stringContaining('memoryPerWorker'),
  });
  await (await connectPlain(service.address('endless'))).write(`${payload}\n`);
  expect((await waitForLetter('endless')).headers['Penstock-Error']).toBe('frame-too-large');
});

test('delivery: core takes a frame of max_payload, and says why it refuses a larger one', async () => {
  const sizes = [];
  nats.subscribe('live', { callback: (_, message) => sizes.push(message.data.length) });
  await nats.flush();
  const producer = testProducer({ to: service.address('core') });
  await producer.send(randomBytes(MAX_PAYLOAD));
  await expect(producer.send(randomBytes(MAX_PAYLOAD + 1))).rejects.toMatchObject({
    code: 'refused',
    message: expect.stringContaining('delivery: core has no object store'),
  });
  await producer.send('after');
  await waitFor(() => sizes.length >= 2);
  expect(sizes).toEqual([MAX_PAYLOAD, 5]);
});

test('the older nats package reads an object, which outlives its pointer', async () => {
  const payload = randomBytes(MAX_FRAME);
  await testProducer({ to: service.address('events') }).send(payload, { key: 'older' });
  const older = await connectOlderClient({ servers: server.url });
  resources.defer(() => older.close());
  const { streams } = await older.jetstreamManager();
  const { bucket, name } = (
    await streams.getMessage('INGEST', { last_by_subj: 'ingest.events.older' })
  ).json();
  const object = await (await older.jetstream().views.os(bucket)).get(name);
  expect(sha256(await buffer(object.data))).toBe(sha256(payload));
  expect(await object.error).toBeFalsy();

  // NARROW keeps its pointers longer than INGEST does.
  expect((await streams.info(`OBJ_${bucket}`)).config.max_age).toBe(2 * THIRTY_DAYS_NS);
});
