import { beforeEach, describe, expect, test } from 'vitest';
import { connectPenstock, connectPlain, helloFrame, waitFor } from '../harness/index.ts';
import { guardedService, textsOf } from './guarded-service.ts';
import { PROXY_LOCAL, proxyV1, proxyV2 } from './proxy-headers.ts';

const proxyProtocol = { trusted: ['127.0.0.1', 'fd00::/8'] };
const { service, begin, stored, loggedAfter } = await guardedService({
  listeners: [
    { name: 'lines', framing: 'lines', proxyProtocol },
    // Here each socket waits for the supervisor's answer, with its first bytes already read.
    { name: 'counted', framing: 'lines', proxyProtocol, maxConnectionsPerAddress: 1000 },
    { name: 'events', protocol: 'penstock', proxyProtocol, maxConnectionsPerAddress: 2 },
    { name: 'hasty', framing: 'lines', proxyProtocol, frameTimeout: '200ms' },
    { name: 'distrust', framing: 'lines', proxyProtocol: { trusted: ['192.0.2.0/24'] } },
  ],
});
beforeEach(begin);

const connect = (listener) => connectPlain(service.address(listener));
const join = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
const withPeers = (messages) => messages.map(({ data, headers }) => `${headers['Penstock-Peer']} ${data}`);

async function sendAndEnd(listener, ...parts) {
  const peer = await connect(listener);
  const port = peer.socket.localPort;
  peer.socket.end(join(...parts));
  await peer.closed;
  return port;
}

/** The service finds all that `act` sends waiting in the kernel. */
async function whileStopped(act) {
  service.signal('SIGSTOP');
  try {
    await act();
  } finally {
    service.signal('SIGCONT');
  }
}

describe.each(['lines', 'counted'])('on the listener %s', (listener) => {
  test('frames and a FIN right behind the header are kept, with the real peer', async () => {
    await whileStopped(async () => {
      for (const header of [proxyV1('192.0.2.1', 1), proxyV1('2001:db8::2', 2), proxyV2('192.0.2.3', 3)]) {
        const { socket } = await connect(listener);
        await new Promise((resolve) => socket.end(join(header, 'one\nlast'), resolve));
      }
    });
    expect(await loggedAfter(3)).toEqual([]);
    const peers = ['192.0.2.1:1', '192.0.2.3:3', '[2001:db8::2]:2'];
    expect(withPeers(await stored(6)).sort()).toEqual(
      peers.flatMap((peer) => [`${peer} last`, `${peer} one`]),
    );
  });

  test('whole frames before a reset are kept, and the piece behind them is not taken for one', async () => {
    const peer = await connect(listener);
    await waitFor(() => service.metric('penstock_connections'));
    await whileStopped(async () => {
      await peer.write(join(proxyV2('192.0.2.1'), 'one\ntwo\nthr'));
      peer.reset();
      await peer.closed;
    });
    expect(await loggedAfter(1)).toMatchObject([{ code: 'truncated', peer: '192.0.2.1:4000' }]);
    expect(textsOf(await stored(2))).toEqual(['one', 'two']);
  });

  test('more than one read holds, sent with the header, arrives in order', async () => {
    const lines = Array.from({ length: 300 }, (_, index) => String(index).padEnd(1000, '.'));
    await sendAndEnd(listener, proxyV2('192.0.2.1'), lines.join('\n'));
    expect(textsOf(await stored(300))).toEqual(lines);
  });

  test('a header may be cut anywhere', async () => {
    const expected = [];
    for (const header of [proxyV1, proxyV2]) {
      for (const size of [1, 5, 17, 33]) {
        const peer = await connect(listener);
        await peer.writeInPieces(join(header('192.0.2.9', size), `${header.name}\nend`), size);
        await peer.end();
        expected.push(`192.0.2.9:${size} ${header.name}`, `192.0.2.9:${size} end`);
      }
    }
    expect(withPeers(await stored(16)).sort()).toEqual(expected.sort());
  });
});

test("LOCAL and UNKNOWN keep the socket's own address", async () => {
  const local = await sendAndEnd('lines', PROXY_LOCAL, 'local');
  const unknown = await sendAndEnd('lines', 'PROXY UNKNOWN\r\n', 'unknown');
  expect(withPeers(await stored(2))).toEqual(
    expect.arrayContaining([`127.0.0.1:${local} local`, `127.0.0.1:${unknown} unknown`]),
  );
});

test('an untrusted peer is served under its own address, and closed if it opens with a header', async () => {
  await sendAndEnd('distrust', proxyV1('192.0.2.1'), 'forged\n');
  await sendAndEnd('distrust', proxyV2('192.0.2.1'), 'forged\n');
  const port = await sendAndEnd('distrust', 'direct\n');
  const refusal = {
    peer: expect.stringMatching(/^127\./),
    msg: expect.stringContaining('proxyProtocol.trusted'),
  };
  expect(await loggedAfter(3)).toMatchObject([refusal, refusal]);
  expect(withPeers(await stored(1))).toEqual([`127.0.0.1:${port} direct`]);
});

test('a peer that was reset before its accept has no address to trust, and its frames are kept', async () => {
  await whileStopped(async () => {
    for (const bytes of [join(proxyV2('192.0.2.1'), 'behind\n'), 'direct\n', PROXY_LOCAL]) {
      const peer = await connect('counted');
      await peer.write(bytes);
      peer.reset();
      await peer.closed;
    }
  });
  expect(await loggedAfter(3)).toEqual([]);
  expect(withPeers(await stored(2)).sort()).toEqual(['0.0.0.0:0 behind', '0.0.0.0:0 direct']);
});

test('a second header behind the first is not believed', async () => {
  await sendAndEnd('lines', proxyV2('192.0.2.1'), proxyV1('192.0.2.66'), 'forged\n');
  expect(await loggedAfter(1)).toMatchObject([{ code: 'bad-frame', peer: '192.0.2.1:4000' }]);
  expect(await stored(0)).toEqual([]);
});

test.each([
  ['no header', 'a line\n', 'bad-hello', 'no PROXY header came'],
  ['a bad header', 'PROXY TCP4 nowhere\r\na line\n', 'bad-hello', 'two addresses'],
  ['half a header', 'PROXY TCP4 192.', 'truncated', 'inside its PROXY header'],
])('a trusted peer with %s is closed, and the log says why', async (_, bytes, code, words) => {
  await sendAndEnd('lines', bytes);
  expect(await loggedAfter(1)).toMatchObject([{ code, msg: expect.stringContaining(words) }]);
  expect(await stored(0)).toEqual([]);
});

test('a header that stalls ends at frameTimeout, and a quiet peer behind a whole one stays', async () => {
  const quiet = await connect('hasty');
  await quiet.write(proxyV2('192.0.2.1'));
  const stalled = await connect('hasty');
  await stalled.write('PROXY TC');
  expect(await loggedAfter(1)).toMatchObject([{ code: 'timeout' }]);
  await stalled.closed;
  await quiet.write('still here\n');
  expect(textsOf(await stored(1))).toEqual(['still here']);
});

test('the limit for an address counts the real peer, on all workers', async () => {
  const from = (source) => connectPenstock(service.address('events'), { preamble: proxyV2(source) });
  const admitted = await Promise.all(['192.0.2.1', '192.0.2.1', '192.0.2.2', '192.0.2.3'].map(from));
  for (const peer of admitted) await peer.waitForFrame('WELCOME');
  const third = await from('192.0.2.1');
  expect((await third.waitForFrame('ERROR')).json.code).toBe('overloaded');
  await admitted[0].end();
  expect(await loggedAfter(2)).toMatchObject([{ code: 'overloaded', peer: '192.0.2.1:4000' }]);
  await (await from('192.0.2.1')).waitForFrame('WELCOME');
});

test('a HELLO in the same packet as the header is answered', async () => {
  const peer = await connectPenstock(service.address('events'), { hello: false });
  await peer.write(join(proxyV1('192.0.2.4'), helloFrame()));
  await peer.waitForFrame('WELCOME');
  const { connections } = await (await service.get('/connections')).json();
  expect(connections).toMatchObject([{ peer: '192.0.2.4:4000' }]);
});

test("a balancer's probes log nothing above debug", async () => {
  let count = 0;
  for (const listener of ['lines', 'counted', 'events']) {
    for (const bytes of ['', PROXY_LOCAL, 'PROXY UNKNOWN\r\n', proxyV1('192.0.2.1')]) {
      await sendAndEnd(listener, bytes);
      const peer = await connect(listener);
      await peer.write(bytes);
      peer.reset();
      count += 2;
      await loggedAfter(count);
    }
  }
  expect(await loggedAfter(count)).toEqual([]);
});
