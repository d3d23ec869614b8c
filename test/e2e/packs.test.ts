import { randomBytes } from 'node:crypto';
import { Consumer } from '@penstock/client';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { testProducer } from '../../shared/client/test/test-producer.ts';
import {
  connectPenstock,
  connectPlain,
  dataFrame,
  readStream,
  runCli,
  type Service,
  startService,
  u32beFrame,
} from '../harness/index.ts';

let service: Service;
beforeAll(async () => {
  service = await startService({
    workers: 1,
    listeners: [
      { name: 'events', protocol: 'penstock', pack: true },
      { name: 'frames', framing: 'u32be', pack: true },
    ],
  });
});
afterAll(async () => {
  await service?.stop();
  await service?.[Symbol.asyncDispose]();
});

const range = (first, last) => Array.from({ length: last - first + 1 }, (_, at) => first + at);
const messagesOf = async (subject) =>
  (await readStream(service.natsUrl)).filter((message) => message.subject.startsWith(subject));

/** Acknowledges frames up to the one with that sequence. */
async function consume(options, lastSequence) {
  const frames = [];
  for await (const frame of await Consumer.connect({ servers: service.natsUrl, ...options })) {
    frames.push({ subject: frame.subject, sequence: frame.sequence, payload: await frame.bytes() });
    frame.ack();
    if (frame.sequence === lastSequence) return frames;
  }
}

test('packed frames of every size and subject come out as they went in', async () => {
  const sizes = [...range(0, 300), 300_000, 5, 1024 * 1024 - 150, 6, 2_000_000, ...range(0, 300)];
  const sent = sizes.map((size, at) => ({
    subject: `ingest.events.mixed.${Math.floor(at / 100)}`,
    sequence: at + 1,
    payload: randomBytes(size),
  }));
  const producer = testProducer({ to: service.address('events') });
  await Promise.all(
    sent.map(({ subject, payload }) =>
      producer.send(payload, { key: subject.replace('ingest.events.', '') }),
    ),
  );

  const comparable = (frame) => ({ ...frame, payload: frame.payload.toString('base64') });
  const received = await consume({ subject: 'ingest.events.mixed.*' }, sent.length);
  expect(received.map(comparable)).toEqual(sent.map(comparable));
  const messages = await messagesOf('ingest.events.mixed.');
  expect(messages.length).toBeLessThan(sent.length / 10);
  expect(messages.filter(({ headers }) => headers['Penstock-Object'])).toHaveLength(1);
});

test('a resend that is cut into other packs is stored twice and consumed once', async () => {
  for (const sequences of [range(1, 6), range(4, 9)]) {
    const peer = await connectPenstock(service.address('events'), { hello: { instance: 'resender' } });
    await peer.write(
      Buffer.concat(sequences.map((sequence) => dataFrame(sequence, `${sequence}`, 'resent'))),
    );
    await peer.waitForAck(sequences.at(-1));
  }
  const subject = 'ingest.events.resent';
  expect((await messagesOf(subject)).map(({ headers }) => headers['Nats-Msg-Id'])).toEqual([
    'events:test:resender:1-6',
    'events:test:resender:4-9',
  ]);
  const frames = await consume({ subject, durable: 'once' }, 9);
  expect(frames.map(({ payload }) => Number(payload))).toEqual(range(1, 9));
});

test("tail unpacks a plain sender's frames", async () => {
  const peer = await connectPlain(service.address('frames'));
  await peer.write(Buffer.concat(['one', '', 'three'].map(u32beFrame)));
  await peer.end();
  const flags = ['--nats', service.natsUrl, '--from', 'start', '--count', '3'];
  expect(await runCli(['tail', 'ingest.frames', ...flags])).toMatchObject({
    status: 0,
    stdout: 'one\n\nthree\n',
  });
  expect(await messagesOf('ingest.frames')).toMatchObject([{ headers: { 'Penstock-Pack': '3' } }]);
});
