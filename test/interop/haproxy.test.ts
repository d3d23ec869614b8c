import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Producer } from '@penstock/client';
import { expect, onTestFinished, test } from 'vitest';
import {
  freePort,
  REPOSITORY_ROOT,
  readStream,
  startNats,
  startService,
  TestProcess,
  tempDir,
  waitFor,
} from '../harness/index.ts';

/** HAProxy dials from here, so that its address cannot pass for a producer's. */
const PROXY_ADDRESS = '127.0.0.2';

async function createInstance(name, nats) {
  const [port, adminPort] = [await freePort(), await freePort()];
  const start = () =>
    startService({
      admin: { listen: `127.0.0.1:${adminPort}` },
      nats: { servers: [nats.url] },
      listeners: [
        {
          name: 'events',
          protocol: 'penstock',
          listen: `127.0.0.1:${port}`,
          proxyProtocol: { trusted: [`${PROXY_ADDRESS}/32`] },
        },
      ],
    });
  const line = `server ${name} 127.0.0.1:${port} port ${adminPort} source ${PROXY_ADDRESS}`;
  return { name, line, start, service: await start() };
}

/** Runs deploy/haproxy.cfg on loopback, with quicker checks. */
async function startHaproxy(instances) {
  const address = `127.0.0.1:${await freePort()}`;
  const config = readFileSync(join(REPOSITORY_ROOT, 'deploy/haproxy.cfg'), 'utf8')
    .replace('0.0.0.0:7400', address)
    .replace('inter 1s', 'inter 100ms')
    .replace(/server (\w) 192.*/g, (_, name) => instances.find((each) => each.name === name).line);
  // Debian keeps it in /usr/sbin, which only root has on the PATH.
  const env = { PATH: `${process.env.PATH}:/usr/sbin` };
  return {
    address,
    haproxy: new TestProcess('haproxy', ['-f', tempDir().write('haproxy.cfg', config)], { env }),
  };
}

/** Sends numbered frames until told to stop. Resolves with their count once all are stored. */
async function produce(name, to, stop) {
  const producer = new Producer({ name, to });
  onTestFinished(() => producer.destroy());
  const sends = [];
  const failures = [];
  while (!stop.aborted && failures.length === 0) {
    for (let burst = 0; burst < 5; burst++) {
      sends.push(producer.send(`${sends.length}`).catch((error) => failures.push(error)));
    }
    await sleep(5);
  }
  await Promise.all(sends);
  if (failures.length > 0) throw failures[0];
  await producer.close();
  return sends.length;
}

test('two instances roll behind HAProxy while producers send: none lost, none doubled', async () => {
  const nats = await startNats();
  const instances = [await createInstance('a', nats), await createInstance('b', nats)];
  const { address, haproxy } = await startHaproxy(instances);
  const stop = new AbortController();
  onTestFinished(() => stop.abort());
  const names = ['p0', 'p1', 'p2', 'p3'];
  const counts = Promise.all(names.map((name) => produce(name, address, stop.signal)));

  const storeMore = async ({ service }) => {
    const before = await service.metric('penstock_frames_stored_total');
    await waitFor(async () => (await service.metric('penstock_frames_stored_total')) > before + 500);
  };
  for (const instance of instances) {
    await storeMore(instance);
    const logged = haproxy.stdout.length;
    const mark = (state) => `Server penstock/${instance.name} is ${state}`;
    expect(await instance.service.stop()).toEqual({ status: 0, signal: null });
    await haproxy.until(() => haproxy.stdout.includes(mark('DOWN'), logged), mark('DOWN'));
    instance.service = await instance.start();
    await haproxy.until(() => haproxy.stdout.includes(`${mark('UP')}, reason: Layer7`, logged), mark('UP'));
  }
  await storeMore(instances[0]);
  stop.abort();
  const sent = await counts;

  const stored = await readStream(nats);
  for (const [index, name] of names.entries()) {
    const own = stored.filter(({ headers }) => headers['Nats-Msg-Id'].startsWith(`events:${name}:`));
    expect(own.map(({ data }) => Number(data))).toEqual(Array.from({ length: sent[index] }, (_, n) => n));
  }
  // HAProxy logs each connection under its client's address and port.
  const peers = new Set(stored.map(({ headers }) => headers['Penstock-Peer']));
  expect(peers.size).toBeGreaterThanOrEqual(2 * names.length);
  for (const peer of peers) {
    expect(peer).toMatch(/^127\.0\.0\.1:\d+$/);
    await haproxy.until(() => haproxy.stdout.includes(`${peer} [`), `HAProxy logged the client ${peer}`);
  }
});
