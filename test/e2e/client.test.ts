import { Consumer } from '@penstock/client';
import { expect, test } from 'vitest';
import { outcomeOf, testProducer } from '../../shared/client/test/test-producer.ts';
import { freePort, readStream, startNats, startService, waitFor } from '../harness/index.ts';

test('a producer sending through a drain and a crash of the service has each frame stored once', async () => {
  const nats = await startNats();
  const to = `127.0.0.1:${await freePort()}`;
  const listeners = [{ name: 'events', protocol: 'penstock', listen: to }];
  const start = () => startService({ workers: 1, nats: { servers: [nats.url] }, listeners });
  let service = await start();
  const causes = [];
  const producer = testProducer({ to, windowBytes: 200_000, onRetry: ({ code }) => causes.push(code) });
  const sends = [];
  let storedCount = 0;
  let isSending = true;
  const sending = (async () => {
    while (isSending) {
      await producer.ready();
      sends.push(outcomeOf(producer.send(String(sends.length)).then(() => storedCount++)));
    }
  })();
  const moreAreStored = (goal = storedCount + 1000) => waitFor(() => storedCount >= goal);

  for (const signal of ['SIGTERM', 'SIGKILL']) {
    await moreAreStored();
    await service.stop(signal);
    service = await start();
  }
  await moreAreStored();
  isSending = false;
  await sending;

  expect(new Set(await Promise.all(sends))).toEqual(new Set(['stored']));
  expect(causes).toContain('unreachable');
  expect((await readStream(nats)).map(({ data }) => Number(data))).toEqual([...sends.keys()]);
});

test("frames reach a consumer with their identity, and a rejected one's letter says why", async () => {
  const service = await startService({
    workers: 1,
    listeners: [{ name: 'events', protocol: 'penstock', decode: 'json', maxFrameSize: 100 }],
  });
  const producer = testProducer({ to: service.address(), name: 'meter-7' });
  const payloads = ['{"n":1}', '{broken', `"${'x'.repeat(99)}"`, '{"n":4}'];
  const outcomes = payloads.map((payload) => outcomeOf(producer.send(payload, { key: 'plant.hall 7' })));
  expect(await Promise.all(outcomes)).toEqual(['stored', 'undecodable', 'frame-too-large', 'stored']);

  const firstTwo = async (options, read) => {
    const seen = [];
    for await (const frame of await Consumer.connect({ servers: service.natsUrl, ...options })) {
      expect(frame).toMatchObject({ listener: 'events', producer: 'meter-7' });
      expect(frame.peer).toMatch(/^127\.0\.0\.1:\d+$/);
      if (seen.push([frame.sequence, frame.subject, await read(frame)]) === 2) return seen;
    }
  };
  const subject = 'ingest.events.plant.hall%207';
  expect(await firstTwo({ durable: 'work' }, (frame) => frame.json())).toEqual([
    [1, subject, { n: 1 }],
    [4, subject, { n: 4 }],
  ]);
  expect(await firstTwo({ stream: 'INGEST_DEAD' }, (frame) => frame.deadLetter)).toMatchObject([
    [2, 'ingest-dead.events', { code: 'undecodable', sizeBytes: 7 }],
    [3, 'ingest-dead.events', { code: 'frame-too-large', sizeBytes: 101 }],
  ]);
});
