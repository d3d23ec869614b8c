import { readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { REPOSITORY_ROOT, tempDir } from '../harness/index.ts';
import { expectDrain, HOST_ENV, serve, succeed } from './host.ts';

test('npm run demo prints what it sent, and cleans up', async () => {
  const { path } = tempDir();
  const env = { ...HOST_ENV, TMPDIR: path };
  const output = await succeed('npm', ['run', 'demo'], { cwd: REPOSITORY_ROOT, env });
  expect(output).toMatch(/ingest\.events\.orders +order 1041 paid\n/);
  expect(output).toMatch(/ingest\.meters\.south +\{"site":"south","kWh":7\.25\}\n/);
  expect(output).toMatch(/ingest\.logs +pump 3 at 1450 rpm\n/);
  expect(readdirSync(path).filter((name) => name.startsWith('penstock'))).toEqual([]);
});

test('npm start serves, and one Ctrl-C drains it though npm repeats the signal', async () => {
  const running = await serve(['npm', 'start', '--'], REPOSITORY_ROOT, ['--data-dir', tempDir().path]);
  await expectDrain(running, () => process.kill(-running.service.pid, 'SIGINT'));
});
