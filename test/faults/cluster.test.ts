import { jetstreamManager } from '@nats-io/jetstream';
import { TimeoutError } from '@nats-io/transport-node';
import { expect, test } from 'vitest';
import { startNatsCluster, startService, waitFor } from '../harness/index.ts';
import { allConfirmed, audit, flawless } from './audit.ts';
import { moreAcks, PlainSender, ProducerSender } from './senders.ts';

const STEADY = { burst: 5, pauseMs: 5 };

test("killing the stream's leader in a cluster of three loses no frame and doubles none", async () => {
  const cluster = await startNatsCluster();
  const service = await startService({ nats: { servers: cluster.urls, stream: { replicas: 3 } } });
  const nats = await cluster.server('n0').connect({ servers: [...cluster.urls] });
  const { streams } = await jetstreamManager(nats);
  const leaderName = async () => (await streams.info('INGEST')).cluster.leader;
  const producers = ['a', 'b'].map((name) => new ProducerSender(service.address('events'), name, STEADY));
  const plain = await Promise.all(
    ['c', 'd'].map((name) => PlainSender.start(service.address('frames'), name, STEADY)),
  );
  await moreAcks(producers);

  const killed = await leaderName();
  await cluster.server(killed).kill();
  await moreAcks(producers);
  expect(await leaderName()).not.toBe(killed);

  const senders = [...producers, ...plain];
  await Promise.all(senders.map((sender) => sender.finish()));
  await allConfirmed(service);
  // NATS may place the audit's consumer on the dead server, and then gives no answer.
  const accounts = await waitFor(() =>
    audit(nats, senders).catch((error) =>
      error instanceof TimeoutError ? undefined : Promise.reject(error),
    ),
  );
  expect(await service.metric('penstock_messages_resent_total')).toBeGreaterThan(0);
  // A leader that takes over may store a later frame ahead of a resend, so order is not promised here.
  expect(accounts).toEqual(senders.map((sender) => ({ ...flawless(sender), late: expect.any(Number) })));
});
