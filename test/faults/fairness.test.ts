import { setImmediate as nextTurn } from 'node:timers/promises';
import { jetstreamManager } from '@nats-io/jetstream';
import { expect, test } from 'vitest';
import {
  connectPenstock,
  dataFrame,
  penstockFrame,
  startNats,
  startService,
  waitFor,
} from '../harness/index.ts';

const QUIET_FRAMES = 5;
/** Twice what the outbox holds of the flood's frames, and far fewer than wait in its socket. */
const MAX_FRAMES_AHEAD = 12_000;

async function flood(peer, next) {
  while (await peer.write(next())) await nextTurn();
}

test('flooding connections do not starve a quiet one on their worker and listener', async () => {
  const server = await startNats();
  const { streams } = await jetstreamManager(await server.connect());
  const service = await startService({
    workers: 1,
    memoryPerWorker: '2MiB',
    nats: { servers: [server.url] },
    listeners: [{ name: 'events', protocol: 'penstock' }],
  });
  const [quiet, flooder, idler] = await Promise.all([1, 2, 3].map(() => connectPenstock(service.address())));
  const frame = () => dataFrame(flooder.nextSequence++, 'x');
  void flood(flooder, () => Buffer.concat(Array.from({ length: 10_000 }, frame)));
  // Frames of an ignored type never wait for NATS, so only the worker's turns can hold this one back.
  const ignored = Buffer.concat(Array(100_000).fill(penstockFrame(200)));
  void flood(idler, () => ignored);
  await waitFor(() => flooder.acked > 0 && flooder.nextSequence - flooder.acked > 5 * MAX_FRAMES_AHEAD);

  // The wait is counted in the flood's frames and not in time, so a busy machine changes nothing.
  const ackedBefore = flooder.acked;
  for (let count = 0; count < QUIET_FRAMES; count++) {
    await quiet.send('hello', 'quiet');
    const { state } = await streams.info('INGEST');
    await quiet.waitForAck();
    const { seq } = await streams.getMessage('INGEST', { last_by_subj: 'ingest.events.quiet' });
    expect(seq - state.last_seq).toBeLessThan(MAX_FRAMES_AHEAD);
  }
  expect(flooder.acked).toBeGreaterThan(ackedBefore);
  expect([flooder.isClosed, idler.isClosed]).toEqual([false, false]);
});
