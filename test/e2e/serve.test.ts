import { once } from 'node:events';
import { createServer } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import manifest from '../../package.json' with { type: 'json' };
import { connectPlain, runCli, Service, startService, tempDir, waitForMessages } from '../harness/index.ts';

const ON_FREE_PORTS = ['--listen', '0', '--admin', '0', '--nats-listen', '0', '--workers', '1'];

async function takenPort() {
  const server = createServer().listen(0, '127.0.0.1');
  onTestFinished(() => server.close());
  await once(server, 'listening');
  return server.address().port;
}

test('a bad configuration exits 2, and names the line and the nearest key', async () => {
  const dir = tempDir();
  dir.write('bad.yaml', 'workers: 2\nlisteners:\n  - name: a\n    listen: 0\n    framin: lines\n');
  for (const command of ['serve', 'check']) {
    expect(await runCli([command, '--config', 'bad.yaml'], { cwd: dir.path })).toMatchObject({
      status: 2,
      stdout: '',
      stderr: 'penstock: bad.yaml:5: listeners[0].framin: unknown key; the nearest known key is "framing"\n',
    });
  }
});

test('check passes a good file while its port is taken, and shows no secret', async () => {
  const port = await takenPort();
  const file = tempDir().write(
    'good.yaml',
    `listeners: [{ name: a, listen: ${port} }, { name: b, connect: "ws://127.0.0.1:${port}/?key=SECRET" }]`,
  );
  const { status, stdout } = await runCli(['check'], { env: { PENSTOCK_CONFIG: file } });
  expect(status).toBe(0);
  expect(stdout).toContain(`listener a: 127.0.0.1:${port}, plain u32be, to ingest.{listener}`);
  expect(stdout).not.toContain('SECRET');
});

test.each([
  [['serve', '--worker', '2'], {}, 'Did you mean --workers?'],
  [['serve', 'penstock.yaml'], {}, 'npm start -- --config FILE'],
  [['serve'], { PENSTOCK_WORKERS: 'many' }, 'PENSTOCK_WORKERS: "many" is not a whole number'],
])('wrong usage exits 2: %j', async (args, env, message) => {
  const { status, stderr } = await runCli(args, { env });
  expect(stderr).toContain(message);
  expect(status).toBe(2);
});

test("--version is the package's", async () => {
  expect(await runCli(['--version'])).toMatchObject({ status: 0, stdout: `${manifest.version}\n` });
});

test('flags and variables alone make a listener, and a flag wins', async () => {
  const service = await startService(undefined, {
    args: ON_FREE_PORTS,
    env: {
      PENSTOCK_FRAMING: 'lines',
      PENSTOCK_WORKERS: 'overruled',
      PENSTOCK_NATS: '',
      PENSTOCK_PORT: 'as Kubernetes would set it',
    },
  });
  await (await connectPlain(service.address('frames'))).write('hello\n');
  const [{ subject, data }] = await waitForMessages(service.natsUrl, 1);
  expect([subject, data.toString()]).toEqual(['ingest.frames', 'hello']);
});

test.each(['--listen', '--admin', '--nats-listen'])('a taken port exits 1 and names %s', async (flag) => {
  const port = await takenPort();
  const service = new Service(undefined, { args: [...ON_FREE_PORTS, flag, String(port)] });
  const { status, stdout, stderr } = await service.outcome();
  expect(stdout + stderr).toMatch(new RegExp(`127.0.0.1:${port}: the port is in use.* ${flag} ADDR`));
  expect(status).toBe(1);
});
