import { expect, test } from 'vitest';
import {
  connectPlain,
  hostAndPort,
  isPortFree,
  Service,
  startService,
  tempDir,
  u32beFrame,
  waitFor,
  waitForMessages,
} from '../harness/index.ts';

const keptIn = (dataDir, listen = '127.0.0.1:0') => ({ workers: 1, nats: { embedded: { dataDir, listen } } });
const natsPortOf = (service) => hostAndPort(service.natsUrl).port;

async function store(service, text, count) {
  const peer = await connectPlain(service.address('frames'));
  await peer.write(u32beFrame(text));
  await peer.end();
  return (await waitForMessages(service.natsUrl, count)).map(({ data }) => data.toString());
}

test('it keeps its data, and is never left behind, after Ctrl-C or SIGKILL', async () => {
  const config = keptIn(tempDir().path);
  const first = await startService(config, { detached: true });
  await store(first, 'one', 1);
  // A terminal signals the whole process group.
  process.kill(-first.pid, 'SIGINT');
  expect(await first.exited).toEqual({ status: 0, signal: null });
  expect(await isPortFree(natsPortOf(first))).toBe(true);

  const second = await startService(config);
  await store(second, 'two', 2);
  await second.stop('SIGKILL');

  const third = await startService(config);
  expect(await store(third, 'three', 3)).toEqual(['one', 'two', 'three']);
  await third.stop('SIGKILL');
  await waitFor(() => isPortFree(natsPortOf(third)), { what: 'the server to end' });
});

test('a second copy started by mistake says what to do, and leaves the first alone', async () => {
  const { path } = tempDir();
  const first = await startService(keptIn(path));
  const [samePort, otherPort] = await Promise.all(
    [keptIn(path, `127.0.0.1:${natsPortOf(first)}`), keptIn(path)].map((config) =>
      new Service(config).outcome(),
    ),
  );
  expect(samePort.stdout + samePort.stderr).toMatch(
    /the port is in use, perhaps by another penstock.*--nats-listen/,
  );
  expect(otherPort.stdout + otherPort.stderr).toMatch(/holds the data of another penstock.*--data-dir/);
  expect([samePort.status, otherPort.status]).toEqual([1, 1]);
  expect(await store(first, 'still here', 1)).toEqual(['still here']);
});
