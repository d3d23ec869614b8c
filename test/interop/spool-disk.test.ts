// The spool on a disk that fails: a small tmpfs in a mount namespace that only the service sees.
import { expect, test } from 'vitest';
import { audit, flawless } from '../faults/audit.ts';
import { plainFrames } from '../faults/senders.ts';
import {
  cliArguments,
  connectPlain,
  run,
  startNats,
  TestProcess,
  tempDir,
  waitForMessages,
} from '../harness/index.ts';

test.each([
  ['full', 'small', 'size=3m', /ENOSPC/],
  ['full', 'large', 'size=4m', /ENOSPC/],
  ['read-only', 'small', 'size=64m', /EROFS/],
  ['read-only', 'large', 'size=64m', /EROFS/],
])('a %s disk is named, pauses a sender of %s frames, and loses nothing', async (kind, name, size, error) => {
  const nats = await startNats();
  const disk = tempDir().path;
  const listen = '127.0.0.1:0';
  const config = {
    workers: 1,
    memoryPerWorker: '8MiB',
    admin: { listen },
    nats: { servers: [nats.url] },
    spool: { dir: disk },
    listeners: [{ name: 'frames', framing: 'u32be', listen }],
  };
  const serve = cliArguments(
    ['serve', '--config', tempDir().write('penstock.json', JSON.stringify(config))],
    {},
  );
  const mount = `mount -t tmpfs -o ${size} tmpfs "$0" && exec "$@"`;
  const service = new TestProcess('unshare', ['-rm', 'sh', '-c', mount, disk, process.execPath, ...serve]);
  const ready = await service.until(() => /^.*"msg":"ready".*$/m.exec(service.stdout), 'it was ready');
  const { admin, listeners } = JSON.parse(ready[0]);
  const metrics = async () => (await fetch(`http://${admin}/metrics`)).text();
  await nats.stop();

  const sender = { name, sent: 20_000 };
  const peer = await connectPlain(listeners.frames);
  await peer.write(plainFrames(name, 1, 1000));
  await service.until(
    async () => /^penstock_spooled_frames_total 1000$/m.test(await metrics()),
    'it spooled',
  );
  if (kind === 'read-only') {
    const enter = ['-t', String(service.pid), '-U', '-m', '--preserve-credentials'];
    expect(await run('nsenter', [...enter, 'mount', '--bind', '-o', 'ro', disk, disk])).toMatchObject({
      status: 0,
    });
  }
  const writing = peer.write(plainFrames(name, 1001, sender.sent - 1000));
  await service.until(() => error.test(service.stdout), 'the log named the fault');
  expect(await metrics()).toContain('penstock_spool_blocked 1');

  await nats.start();
  await writing;
  await waitForMessages(nats, sender.sent);
  expect(await audit(nats, [sender])).toEqual([flawless(sender)]);
  expect((await service.stop()).status).toBe(0);
});
