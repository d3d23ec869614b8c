import { setTimeout as sleep } from 'node:timers/promises';
import { type Account, allConfirmed, audit } from '../faults/audit.ts';
import { type Pace, PlainSender, ProducerSender } from '../faults/senders.ts';
import { deaths } from '../faults/worker-faults.ts';
import { planFaults } from './fault-plan.ts';
import { Rig } from './rig.ts';
import { exactly, type Figure, type Settings } from './scenario.ts';

const PACE: Pace = { burst: 12, pauseMs: 20 };
const PLAIN_LISTENERS = ['frames', 'frames', 'packed', 'packed'];

export async function randomFaults(resources: AsyncDisposableStack, settings: Settings): Promise<Figure[]> {
  const { seed, durationMs } = settings;
  console.log(`  --seed ${seed} --duration ${durationMs / 1000}`);
  const rig = await Rig.start(resources);
  const { lasting } = rig;
  const addresses = [lasting.address('events'), rig.mortalAddress];
  // Those that know both services resend to the one what the other may have stored.
  const producers = [addresses, addresses.toReversed(), ...addresses, ...addresses].map((to, index: number) =>
    resources.use(new ProducerSender(to, `producer-${index}`, PACE)),
  );
  const plain: PlainSender[] = [];
  const open: (PlainSender | undefined)[] = [];

  const endMs = performance.now() + durationMs;
  for (const step of planFaults(seed)) {
    if (performance.now() >= endMs) break;
    for (const [index, listener] of PLAIN_LISTENERS.entries()) {
      if (open[index]?.isOpen) continue;
      const sender = await PlainSender.start(lasting.address(listener), `plain-${plain.length}`, PACE);
      plain.push(resources.use(sender));
      open[index] = sender;
    }
    await sleep(step.afterMs);
    rig.strike(step);
  }
  await rig.mended();
  const uncut = new Set(plain.filter(({ isOpen }: PlainSender) => isOpen).map(({ name }) => name));
  await Promise.all([...producers, ...plain].map((sender) => sender.finish()));
  await allConfirmed(lasting);

  const accounts = await audit(rig.nats, [...producers, ...plain]);
  const ofProducers = accounts.slice(0, producers.length);
  const ofPlain = accounts.slice(producers.length);
  const received = (listener: string): Promise<number> =>
    lasting.metric('penstock_frames_received_total', { listener });
  const accepted = (await received('frames')) + (await received('packed'));
  // A plain sender whose worker died is owed what was accepted: a run without a gap, as long as the count says.
  const owed = sum(ofPlain, ({ name, sent, last }) => (uncut.has(name) ? sent : last));
  const stored = sum(ofPlain, (account) => account.stored);
  const workerFaults = [...rig.struck].reduce(
    (all, [fault, count]) => all + (/^worker/.test(fault) ? count : 0),
    0,
  );
  return [
    ...[...rig.struck].sort().map(([fault, value]): Figure => ({ name: `faults: ${fault}`, value })),
    exactly('workers that died', deaths(lasting).length, workerFaults),
    exactly('drains that failed', rig.failedDrains, 0),
    { name: 'penstock frames sent', value: sum(ofProducers, ({ sent }) => sent) },
    { name: 'penstock frames stored', value: sum(ofProducers, (account) => account.stored) },
    { name: 'plain frames sent', value: sum(ofPlain, ({ sent }) => sent) },
    { name: 'plain frames accepted (others were cut off with a worker)', value: accepted },
    { name: 'plain frames stored', value: stored },
    { name: 'stored behind a later frame', value: sum(accounts, ({ late }) => late) },
    exactly(
      'damaged',
      sum(accounts, ({ damaged }) => damaged),
      0,
    ),
    exactly(
      'lost',
      sum(ofProducers, (each) => each.sent - each.stored) + Math.max(owed, accepted) - stored,
      0,
    ),
    exactly(
      'doubled',
      sum(accounts, ({ doubled }) => doubled),
      0,
    ),
  ];
}

function sum(accounts: readonly Account[], read: (account: Account) => number): number {
  return accounts.reduce((total: number, account: Account) => total + read(account), 0);
}
