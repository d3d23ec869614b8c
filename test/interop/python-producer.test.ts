import { join } from 'node:path';
import { expect, test } from 'vitest';
import {
  countMessages,
  freePort,
  REPOSITORY_ROOT,
  readStream,
  startNats,
  startService,
  TestProcess,
} from '../harness/index.ts';

const SCRIPT = join(REPOSITORY_ROOT, 'examples/producer.py');

// -I and -S leave Python with its standard library alone.
const startPython = (port, options, ...args) =>
  new TestProcess('python3', ['-I', '-S', SCRIPT, '127.0.0.1', String(port), ...args], options);
const numbered = (first, count) => Array.from({ length: count }, (_, at) => `line ${first + at}`);
const asInput = (lines) => lines.map((line) => `${line}\n`).join('');

test('it stores lines under its key and token, reports a REJECT, and stops at a final ERROR', async () => {
  const service = await startService({
    listeners: [{ name: 'events', protocol: 'penstock', maxFrameSize: 100, tokens: { python: 'sesame' } }],
  });
  const send = (input, token) =>
    startPython(service.port(), { input, env: { PENSTOCK_TOKEN: token } }, 'plant.7').outcome();

  expect(await send('één\r\ntwo', 'sesame')).toMatchObject({ status: 0, stderr: '' });
  expect(await send(`${'x'.repeat(101)}\nthree\n`, 'sesame')).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/^line 1 was rejected: .*frame-too-large.*\n$/),
  });
  expect(await send('four\n', 'wrong')).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/^[^\n]*unauthorized.*\n$/),
  });
  const stored = await readStream(service.natsUrl);
  expect(stored.map(({ subject, data }) => `${subject} ${data}`)).toEqual(
    ['één', 'two', 'three'].map((text) => `ingest.events.plant.7 ${text}`),
  );
});

test('each line is stored once through a drain and a crash of the service', async () => {
  const nats = await startNats();
  const port = await freePort();
  const listeners = [{ name: 'events', protocol: 'penstock', listen: `127.0.0.1:${port}` }];
  const start = () =>
    startService({ workers: 1, drainTimeout: '1s', nats: { servers: [nats.url] }, listeners });
  let service = await start();
  const python = startPython(port, {});
  const lines = [];
  for (const signal of ['SIGTERM', 'SIGKILL']) {
    const more = numbered(lines.length + 1, 30_000);
    python.child.stdin.write(asInput(more));
    await python.until(async () => (await countMessages(nats)) > lines.length + 2000, 'frames were stored');
    lines.push(...more);
    await service.stop(signal);
    service = await start();
  }
  lines.push('the end');
  python.child.stdin.end('the end\n');

  expect(await python.outcome()).toMatchObject({
    status: 0,
    stderr: expect.stringContaining('trying again'),
  });
  expect((await readStream(nats)).map(({ data }) => String(data))).toEqual(lines);
});

test('it answers pings while NATS keeps it waiting', async () => {
  const nats = await startNats();
  const service = await startService({
    nats: { servers: [nats.url] },
    listeners: [{ name: 'events', protocol: 'penstock', keepAlive: { interval: '100ms', timeout: '1s' } }],
  });
  nats.pause();
  const python = startPython(service.port(), { input: 'patient\n' });
  await python.until(() => service.metric('penstock_frames_received_total'), 'the frame arrived');
  await new Promise((resolve) => setTimeout(resolve, 2000));
  nats.resume();
  expect(await python.outcome()).toMatchObject({ status: 0, stderr: '' });
});
