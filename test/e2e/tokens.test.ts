import { afterAll, beforeEach, expect, test } from 'vitest';
import {
  connectPenstock,
  connectPlain,
  createAuthority,
  dataFrame,
  helloFrame,
  penstockFrame,
} from '../harness/index.ts';
import { everythingShown, guardedService, textsOf } from './guarded-service.ts';

const tokens = { 'meter-7': 'hush-seven', 'meter-8': 'hush-eight' };
const authority = createAuthority();
afterAll(() => authority[Symbol.asyncDispose]());
const { certFile, keyFile, cert, key } = authority.issue('meter-7');
const mutual = { certFile, keyFile, clientCaFile: authority.caFile };

const { service, begin, stored, loggedAfter } = await guardedService({
  workers: 1,
  log: { level: 'trace' },
  listeners: [
    { name: 'events', protocol: 'penstock', tokens },
    ...['http', 'websocket', 'mqtt'].map((protocol) => ({ name: protocol, protocol, tls: mutual })),
    { name: 'both', protocol: 'penstock', tokens, tls: mutual },
  ],
});
beforeEach(begin);

async function say(bytes, listener = 'events', tls = undefined) {
  const peer = await connectPenstock(service.address(listener), { hello: false, tls });
  await peer.write(Buffer.concat([bytes, dataFrame(1, 'reading')]));
  return peer;
}

test('each token admits its own producer', async () => {
  for (const [producer, token] of Object.entries(tokens))
    await (await say(helloFrame({ producer, token, instance: 'a' }))).waitForAck(1);
  const ids = (await stored(2)).map(({ headers }) => headers['Nats-Msg-Id']);
  expect(ids).toEqual(['events:meter-7:a:1', 'events:meter-8:a:1']);
});

test.each([
  ['no token', 'meter-7', undefined],
  ['an empty token', 'meter-7', ''],
  ['the start of the token', 'meter-7', 'hush-seve'],
  ['the token and more', 'meter-7', 'hush-seven '],
  ["another producer's token", 'meter-7', 'hush-eight'],
  ['an unknown name', 'meter-9', 'hush-seven'],
  ['an unknown name and an empty token', 'meter-9', ''],
  ["a name that is an object's property", 'constructor', undefined],
])('%s is refused, and the DATA behind it is not stored', async (_, producer, token) => {
  const peer = await say(helloFrame({ producer, token }));
  await peer.closed;
  expect(peer.frames).toMatchObject([{ type: 'ERROR', json: { code: 'unauthorized' } }]);
  expect(await loggedAfter(1)).toMatchObject([{ code: 'unauthorized', listener: 'events' }]);
  expect(await stored(0)).toEqual([]);
});

test('the answer does not tell whether a producer exists', async () => {
  const answerTo = async (producer) =>
    (await (await say(helloFrame({ producer, token: 'guess' }))).waitForFrame('ERROR')).json;
  expect(await answerTo('meter-9')).toEqual(await answerTo('meter-7'));
});

test('with certificates and tokens, both must fit', async () => {
  const attempt = (producer, token, client) =>
    say(helloFrame({ producer, token }), 'both', { ca: authority.ca, ...client });
  const refused = [
    await attempt('meter-7', 'hush-eight', { cert, key }),
    await attempt('meter-8', 'hush-eight', { cert, key }),
    await attempt('meter-7', 'hush-seven', {}),
  ];
  for (const peer of refused) expect((await peer.waitForFrame('ERROR')).json.code).toBe('unauthorized');
  await (await attempt('meter-7', 'hush-seven', { cert, key })).waitForAck(1);
  expect(textsOf(await stored(1))).toEqual(['reading']);
});

const UPGRADE = 'Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key';

// Each opening has the frame `hi` right behind it.
test.each([
  ['http', 'POST / HTTP/1.1\r\nHost: x\r\nContent-Length: 2\r\n\r\nhi'],
  ['websocket', `GET / HTTP/1.1\r\nHost: x\r\n${UPGRADE}: ${'A'.repeat(22)}==\r\n\r\n\x82\x82\0\0\0\0hi`],
  ['mqtt', '\x10\x13\0\x04MQTT\x04\x02\0\0\0\x07meter-7\x30\x05\0\x01ahi'],
])('%s takes a frame with a client certificate, and none without', async (listener, opening) => {
  const sendWith = async (client) => {
    const peer = await connectPlain(service.address(listener), { tls: { ca: authority.ca, ...client } });
    await peer.write(Buffer.from(opening, 'latin1'));
  };
  await sendWith({});
  expect(await loggedAfter(1)).toMatchObject([{ code: 'unauthorized' }]);
  expect(await stored(0)).toEqual([]);
  await sendWith({ cert, key });
  expect((await stored(1))[0].headers['Nats-Msg-Id']).toMatch(`${listener}:meter-7:`);
});

test('no token is shown or stored, even from a greeting that cannot be read', async () => {
  const token = tokens['meter-7'];
  const good = helloFrame({ producer: 'meter-7', token });
  const bad = [
    penstockFrame('HELLO', `{"version":1,"token":${token}}`),
    penstockFrame('HELLO', token),
    helloFrame({ producer: 'meter 7', token }),
    helloFrame({ producer: 'meter-7', token: [token] }),
    helloFrame({ producer: 'meter-7', token, version: 2 }),
    Buffer.from(`{"token":"${token}"}\n`),
    Buffer.from(`${token}\n`),
    Buffer.concat([good, good]),
  ];
  const answers = [];
  for (const bytes of bad) answers.push((await (await say(bytes)).waitForFrame('ERROR')).json);
  await loggedAfter(bad.length);
  await (await say(good)).waitForAck(1);
  const shown = (await everythingShown(service)) + JSON.stringify([answers, await stored(1)]);
  expect(shown).toContain('meter-7');
  expect(shown).not.toContain('hush');
});
