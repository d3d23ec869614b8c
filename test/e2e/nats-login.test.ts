import { expect, test } from 'vitest';
import { connectPenstock, runCli, startNats, startService, waitFor } from '../harness/index.ts';
import { everythingShown } from './guarded-service.ts';
import { certificateLogin, credsLogin, nkeyLogin, passwordLogin, tokenLogin } from './nats-logins.ts';

test.each([
  ['a password', passwordLogin],
  ['a token', tokenLogin],
  ['an NKey', nkeyLogin],
  ['a credentials file', credsLogin],
  ['a certificate', certificateLogin],
])(
  'with %s, frames flow while NATS admits the service, and each refusal is named',
  async (_, createLogin) => {
    const { settings, secret, admitting, refusing } = createLogin();
    const nats = await startNats({ config: refusing[0][0] });
    const service = await startService(
      { workers: 1, log: { level: 'trace' }, nats: { servers: [nats.url], ...settings } },
      { until: 'listening' },
    );
    const expectRefusal = async (error) => {
      let answer = '';
      const isNamed = async () => {
        const response = await service.get('/readyz');
        answer = await response.text();
        return response.status === 503 && error.test(answer);
      };
      await waitFor(isNamed, { what: () => `${error} in ${answer}` });
      await service.waitForLog(error);
      expect(await everythingShown(service)).not.toContain(secret);
    };
    const peer = await connectPenstock(service.address('events'));
    await peer.send('first');
    await expectRefusal(refusing[0][1]);
    expect(peer.acked).toBe(0);

    await nats.restart({ config: admitting });
    await peer.waitForAck();
    await service.waitForLog('ready');

    // A login can also go bad later.
    for (const [config, error] of refusing.slice(-3)) {
      await nats.restart({ config });
      await peer.send('later');
      await expectRefusal(error);
    }
    expect(peer.acked).toBe(1);
  },
);

test('a login inside a NATS URL is refused without being shown', async () => {
  const { status, stdout, stderr } = await runCli(['serve', '--nats', 'nats://app:hush@127.0.0.1:0']);
  expect(status).toBe(2);
  expect(stderr).toContain('holds a login');
  expect(stdout + stderr).not.toContain('hush');
});
