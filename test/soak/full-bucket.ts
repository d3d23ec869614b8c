// Soak scenario: the service starts on a spool with more large frames than the bucket has room for. They may hold up
// the listener's other frames for only a minute, and none may be lost.
import { type Account, audit } from '../faults/audit.ts';
import { LARGE_EVERY } from '../faults/senders.ts';
import { limitBucket, sendAll } from '../faults/spool-setup.ts';
import { countMessages, startNats, startService, tempDir } from '../harness/index.ts';
import { exactly, type Figure, sum, under } from './scenario.ts';

const SENDERS = 4;
const LARGE_PER_SENDER = 3;
/** The bucket holds this many of the large frames. */
const FITTING_FRAMES = 2;
const BUCKET_BYTES = 2_500_000;
const MAX_DELAY_MS = 70_000;

export async function fullBucket(resources: AsyncDisposableStack): Promise<Figure[]> {
  const nats = resources.use(await startNats());
  const config = {
    workers: 1,
    nats: { servers: [nats.url] },
    spool: { dir: resources.use(tempDir()).path },
    listeners: [{ name: 'frames', framing: 'u32be' }],
  };
  const first = resources.use(await startService(config));
  await limitBucket(nats, BUCKET_BYTES);
  await nats.stop();
  const senders = await Promise.all(
    Array.from({ length: SENDERS }, (_, index) =>
      sendAll(first.address(), `large-${index}`, LARGE_PER_SENDER * LARGE_EVERY + 1),
    ),
  );
  const statuses = [(await first.stop()).status];

  await nats.start();
  const second = resources.use(await startService(config));
  const startMs = performance.now();
  const wanted = sum(senders, ({ sent }) => sent - LARGE_PER_SENDER) + FITTING_FRAMES;
  await second.until(
    async () => (await countMessages(nats)) === wanted,
    'the other frames were stored',
    2 * MAX_DELAY_MS,
  );
  const delayMs = performance.now() - startMs;
  statuses.push((await second.stop()).status);

  await limitBucket(nats, -1);
  const third = resources.use(await startService(config));
  await third.until(async () => (await third.metric('penstock_spool_bytes')) === 0, 'the spool was empty');
  const accounts = await audit(nats, senders);
  const total = (read: (account: Account) => number): number => sum(accounts, read);
  return [
    under('the other frames waited, ms', delayMs, MAX_DELAY_MS),
    exactly('exits with status 0', statuses.filter((status) => status === 0).length, statuses.length),
    exactly(
      'lost',
      total(({ sent, stored }: Account) => sent - stored),
      0,
    ),
    exactly(
      'doubled or damaged',
      total(({ doubled, damaged }: Account) => doubled + damaged),
      0,
    ),
    exactly(
      'stored late',
      total(({ late }: Account) => late),
      SENDERS * LARGE_PER_SENDER - FITTING_FRAMES,
    ),
  ];
}
