import { pack } from 'msgpackr';
import { afterAll, expect, test } from 'vitest';
import { Chance } from '../../services/ingest/test/simulation/chance.ts';
import {
  connectPlain,
  createAuthority,
  dataFrame,
  helloFrame,
  penstockFrame,
  startService,
  u32beFrame,
  waitFor,
} from '../harness/index.ts';
import { connectPacket, packet, uint16 } from './mqtt-peer.ts';
import { proxyV1, proxyV2 } from './proxy-headers.ts';

const FIRST_SEED = Number(process.env.FUZZ_SEED ?? 1);
const RUNS = Number(process.env.FUZZ_RUNS ?? 400);
const AT_ONCE = 20;
const ERROR = 50;

const join = (...parts) => Buffer.concat(parts.flat().map((part) => Buffer.from(part)));
const post = (head, body) =>
  join(`POST /a/%2F HTTP/1.1\r\n${head}Content-Length: ${body.length}\r\n\r\n`, [body]);
const chunk = (body) => join(`${body.length.toString(16)}\r\n`, [body], '\r\n');
const UPGRADE =
  'GET / HTTP/1.1\r\nHost: h\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n' +
  'Sec-WebSocket-Protocol: a, b\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n';

/** With a mask of zeros. */
function wsFrame(first, payload) {
  const head = Buffer.alloc(14);
  head.writeUInt16BE((first << 8) | (payload.length < 126 ? 128 + payload.length : 255));
  if (payload.length >= 126) head.writeUInt32BE(payload.length, 6);
  return join([head.subarray(0, payload.length < 126 ? 6 : 14), payload]);
}

/** Each gives a whole, valid conversation that carries the payloads. */
const TALKS = {
  u32be: (payloads) => join(payloads.map(u32beFrame)),
  lines: (payloads) => join(payloads.flatMap((each) => [each, '\r\n'])),
  netstring: (payloads) => join(payloads.flatMap((each) => [`${each.length}:`, each, ','])),
  penstock: (payloads) =>
    join(
      [helloFrame(), penstockFrame('PING', '12345678'), penstockFrame(200, 'ignored')],
      payloads.map((each, at) => dataFrame(at + 1, each, `k.${at >> 1}`)),
    ),
  http: ([first, second, ...rest]) =>
    join(
      [post('Expect: 100-continue\r\n', first), post('Idempotency-Key: k\r\n', second)],
      'OPTIONS / HTTP/1.1\r\nOrigin: https://a.test\r\n\r\nPOST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n',
      rest.map(chunk),
      '0\r\nTrailer: 1\r\n\r\n',
    ),
  websocket: ([first, second, ...rest]) =>
    join(
      [UPGRADE, wsFrame(0x01, first), wsFrame(0x89, 'ping'), wsFrame(0x80, second)],
      rest.map((each) => wsFrame(0x82, each)),
      [wsFrame(0x88, uint16(1000))],
    ),
  mqtt: (payloads) => {
    const version = 4 + (payloads.length % 2);
    const properties = version === 5 ? [2, 1, 1] : [];
    return join(
      [connectPacket({ version, user: 'u', password: 'p' }), packet(0xc0)],
      payloads.map((each, at) =>
        packet(0x30 + (at % 3) * 2, `t/${at}`, ...(at % 3 ? [uint16(at)] : []), ...properties, each),
      ),
      [packet(0x62, uint16(2)), packet(0x82, uint16(9), ...properties, '#', 0), packet(0xe0)],
    );
  },
};

const authority = createAuthority();
const { certFile, keyFile } = authority.issue('localhost');
const tls = { certFile, keyFile };
const proxyProtocol = { trusted: ['127.0.0.0/8'] };
const LISTENERS = [
  ['u32be', { pack: true, maxFrameSize: '4000MiB' }],
  ['u32be', { decode: 'msgpack', subject: 'ingest.{field:site}' }],
  ['u32be', { delivery: 'core', proxyProtocol, maxConnectionsPerAddress: 2 }],
  ['lines', { framing: 'lines', decode: 'json', subject: 'ingest.{field:site}', tls }],
  ['netstring', { framing: 'netstring' }],
  ['penstock', { protocol: 'penstock', pack: true, maxFrameSize: '100KiB' }],
  ['penstock', { protocol: 'penstock', decode: 'json', proxyProtocol, tls }],
  ['http', { protocol: 'http', origins: ['https://a.test'] }],
  ['http', { protocol: 'http', origins: ['https://a.test'], framing: 'json', decode: 'json', pack: true }],
  ['websocket', { protocol: 'websocket', maxFrameSize: '100KiB' }],
  ['websocket', { protocol: 'websocket', framing: 'json', tls }],
  ['mqtt', { protocol: 'mqtt' }],
  ['mqtt', { protocol: 'mqtt', decode: 'json', maxFrameSize: '100KiB', maxConnections: 2 }],
].map(([talk, settings], at) => ({ talk, config: { name: `${talk}-${at}`, ...settings } }));

// The smallest budget, so that frames of a modest size pause halfway and go to the object store.
const service = await startService({
  workers: 1,
  memoryPerWorker: '2MiB',
  nats: { stream: { maxAge: 0 } },
  listeners: LISTENERS.map(({ config }) => config),
});
afterAll(() => Promise.all([service[Symbol.asyncDispose](), authority[Symbol.asyncDispose]()]));

function payloadOf(chance, { decode }) {
  const text = () => 'x'.repeat(chance.below(chance.happens(0.03) ? 200_000 : 60));
  const value = { site: text(), list: [1.5, null, text()] };
  return Buffer.from(decode === 'msgpack' ? pack(value) : JSON.stringify(value));
}

function mutate(chance, valid) {
  let bytes = Buffer.from(valid);
  for (let left = chance.below(4); left > 0 && bytes.length > 0; left--) {
    const at = chance.below(chance.happens(0.5) ? Math.min(bytes.length, 400) : bytes.length);
    const [before, after] = [bytes.subarray(0, at), bytes.subarray(at)];
    bytes = chance.pick([
      () => bytes.fill(chance.below(256), at, at + 1),
      () => bytes.fill(chance.pick([0, 0x7f, 0x80, 0xff]), at, Math.min(bytes.length, at + chance.below(9))),
      () => join([before, after.subarray(chance.below(20))]),
      () => join([before, bytes.subarray(chance.below(at))]),
      () => before,
    ])();
  }
  return bytes;
}

async function converse(seed) {
  const chance = new Chance(seed);
  const { talk, config } = chance.pick(LISTENERS);
  const payloads = Array.from({ length: 2 + chance.below(6) }, () => payloadOf(chance, config));
  const header = config.proxyProtocol ? chance.pick([proxyV1('2001:db8::1'), proxyV2('192.0.2.1')]) : '';
  const isSecured = config.tls !== undefined && chance.happens(0.9);
  const options = isSecured ? { preamble: header, tls: { ca: authority.ca } } : {};
  const peer = await connectPlain(service.address(config.name), options);
  const bytes = mutate(chance, join([isSecured ? '' : header, TALKS[talk](payloads)]));
  await peer.writeInPieces(bytes, () => 1 + chance.below(bytes.length));
  if (chance.happens(0.7)) await peer.end();
  else if (isSecured) peer.socket.destroy();
  else peer.reset();
}

test('damaged traffic on every kind of listener kills no worker, and leaves nothing behind', async () => {
  let seed = FIRST_SEED;
  const work = async () => {
    while (seed < FIRST_SEED + RUNS) await converse(seed++);
  };
  await Promise.all(Array.from({ length: AT_ONCE }, work));

  for (const name of ['penstock_connections', 'penstock_pool_used_bytes'])
    await waitFor(async () => (await service.metric(name)) === 0, { what: `${name} to be 0` });
  expect(service.findLogs(({ level }) => level >= ERROR)).toEqual([]);
  expect(await service.metric('penstock_worker_restarts_total')).toBe(0);
  const total = (what, labels) => service.metric(`penstock_frames_${what}_total`, labels);
  expect((await total('stored')) + (await total('rejected'))).toBe(await total('received'));
  for (const { config } of LISTENERS)
    expect(await total('stored', { listener: config.name })).toBeGreaterThan(0);
});
