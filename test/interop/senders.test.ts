import { once } from 'node:events';
import { connect } from 'node:net';
import protobuf from 'protobufjs';
import { expect, test } from 'vitest';
import { countMessages, readStream, run, startService, tempDir, waitForMessages } from '../harness/index.ts';

const EVERY_BYTE = Buffer.from(Array.from({ length: 256 }, (_, byte) => byte));
/** Empty, small, and larger than one read of the socket. Each sender makes the same from these counts. */
const REPEATS = [0, 1, 1000, 2];
const PAYLOADS = REPEATS.map((count) => Buffer.alloc(count * EVERY_BYTE.length, EVERY_BYTE));

const ERLANG_SENDER = `#!/usr/bin/env escript
main([Port | Repeats]) ->
    {ok, Socket} = gen_tcp:connect({127,0,0,1}, list_to_integer(Port), [binary, {packet, 4}, {active, false}]),
    EveryByte = list_to_binary(lists:seq(0, 255)),
    [ok = gen_tcp:send(Socket, binary:copy(EveryByte, list_to_integer(Count))) || Count <- Repeats],
    ok = gen_tcp:shutdown(Socket, write),
    {error, closed} = gen_tcp:recv(Socket, 0).
`;

const TWISTED_SENDER = `
import sys
from twisted.internet import defer, endpoints, task
from twisted.protocols.basic import NetstringReceiver

class Sender(NetstringReceiver):
    closed = defer.Deferred()

    def connectionMade(self):
        for count in sys.argv[2:]:
            self.sendString(bytes(range(256)) * int(count))
        self.transport.loseConnection()

    def connectionLost(self, reason):
        self.closed.callback(None)

def main(reactor):
    endpoint = endpoints.TCP4ClientEndpoint(reactor, "127.0.0.1", int(sys.argv[1]))
    return endpoints.connectProtocol(endpoint, Sender()).addCallback(lambda sender: sender.closed)

task.react(main)
`;

const READING_PROTO = `
syntax = "proto3";
message Reading {
  string site_id = 1;
  uint64 total = 2;
  bytes sample = 3;
}`;

const serve = (listener) => startService({ listeners: [{ name: 'sender', ...listener }] });

async function runSender(command, args, input = '') {
  const { status, stdout, stderr } = await run(command, args, { input });
  expect(status, stdout + stderr).toBe(0);
}

/** All that was stored, once the service is done with the sender, and has rejected nothing. */
async function storedMessages(service, count) {
  await waitForMessages(service.natsUrl, count);
  await service.until(
    async () => (await service.metric('penstock_connections')) === 0,
    'the sender had left',
  );
  expect(await countMessages(service.natsUrl, 'INGEST_DEAD')).toBe(0);
  return readStream(service.natsUrl);
}

async function expectPayloads(service) {
  const stored = await storedMessages(service, PAYLOADS.length);
  expect(stored.map(({ data }) => data.toString('base64'))).toEqual(
    PAYLOADS.map((data) => data.toString('base64')),
  );
}

test.each([
  ['logger --tcp --octet-count', ['--octet-count'], 'two\nlines'],
  ['logger --tcp', [], 'one line'],
])('stores syslog from %s', async (_name, flags, message) => {
  const service = await serve({ framing: 'syslog' });
  const args = ['--tcp', ...flags, '--server', '127.0.0.1', '--port', `${service.port()}`];
  args.push('--rfc5424=notime,nohost', '--tag', 'pump', '--priority', 'local0.info');
  const lines = ['started', 'Druck über 3 bar', '12 <b>', 'x'.repeat(900)];
  await runSender('logger', args, `${lines.join('\n')}\n`);
  await waitForMessages(service.natsUrl, lines.length);
  await runSender('logger', [...args, message]);

  const stored = await storedMessages(service, lines.length + 1);
  expect(stored.map(({ data }) => data.toString())).toEqual(
    [...lines, message].map((text) => `<134>1 - - pump - - - ${text}`),
  );
});

test("stores frames from Erlang's {packet,4}", async () => {
  const service = await serve({ framing: 'u32be' });
  const script = tempDir().write('sender.escript', ERLANG_SENDER);
  await runSender('escript', [script, ...[service.port(), ...REPEATS].map(String)]);
  await expectPayloads(service);
});

test("stores Twisted's netstrings", async () => {
  const service = await serve({ framing: 'netstring' });
  // Debian installs Twisted for its own Python, which need not be the first on the PATH.
  await runSender('/usr/bin/python3', ['-c', TWISTED_SENDER, ...[service.port(), ...REPEATS].map(String)]);
  await expectPayloads(service);
});

test("decodes and routes protobufjs's delimited messages", async () => {
  const file = tempDir().write('reading.proto', READING_PROTO);
  const service = await serve({
    framing: 'varint',
    decode: { protobuf: { file, message: 'Reading' } },
    subject: 'ingest.{field:site_id}',
  });
  const readings = [
    { siteId: 'north', total: '18446744073709551615' },
    {},
    { siteId: 'south 2', total: '7', sample: PAYLOADS[2].toString('base64') },
  ];
  const Reading = protobuf.loadSync(file).lookupType('Reading');
  const socket = connect(service.port(), '127.0.0.1');
  for (const reading of readings) socket.write(Reading.encodeDelimited(Reading.fromObject(reading)).finish());
  await once(socket.end().resume(), 'close');

  const stored = await storedMessages(service, readings.length);
  expect(stored.map(({ data }) => JSON.parse(data))).toEqual(readings);
  expect(stored.map(({ subject }) => subject)).toEqual(['ingest.north', 'ingest._', 'ingest.south%202']);
});
