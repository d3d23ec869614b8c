// Soak scenario: the service is stopped and killed during NATS outages, while senders that get no acknowledgement
// write to it. Checks the spool's promise: SIGTERM loses nothing, SIGKILL at most the last 250 ms, and each
// connection's frames stay in order.
import { setTimeout as sleep } from 'node:timers/promises';
import { type Account, allConfirmed, audit } from '../faults/audit.ts';
import {
  type Exit,
  type NatsServer,
  type Service,
  startNats,
  startService,
  tempDir,
} from '../harness/index.ts';
import { type Draw, seededDraws } from './draws.ts';
import { exactly, type Figure, type Settings, sum } from './scenario.ts';
import { PROTOCOLS, type Protocol, UnacknowledgedSender } from './unacknowledged-sender.ts';

type Signal = 'SIGTERM' | 'SIGKILL';

/** One run of the service, from its start to its signal. */
interface Life {
  readonly title: string;
  readonly signal: Signal;
  readonly exit: Exit;
  readonly signalledAtMs: number;
  readonly senders: readonly UnacknowledgedSender[];
  /** How many frames each protocol's listener had accepted at least LOSS_WINDOW_MS before the signal. */
  readonly accepted: ReadonlyMap<Protocol, number>;
  /** Whether a sender was paused at that time. */
  readonly hadPaused: boolean;
}

const LOSS_WINDOW_MS = 250;
/** Longer than the default `drainTimeout`. */
const EXIT_TIMEOUT_MS = 40_000;
/** The first of them also sends large frames. */
const SENDERS_PER_PROTOCOL = 2;
const MAX_WORKERS = 4;
/** An outage overflows the outboxes of the small budget, and not those of the default. */
const BUDGETS = ['12MiB', '64MiB'];
/** Each entry is one outage, with the signals that end the service while it lasts. */
const SIGNALS: readonly (readonly Signal[])[] = [
  ['SIGTERM'],
  ['SIGKILL'],
  ['SIGKILL', 'SIGTERM'],
  ['SIGTERM', 'SIGKILL'],
];

export async function spoolOutages(resources: AsyncDisposableStack, { seed }: Settings): Promise<Figure[]> {
  const nats = resources.use(await startNats());
  const run = new SpoolRun(resources, nats, seededDraws(seed, 'spool'));
  for (const signals of SIGNALS) {
    await run.outage('stopped', signals);
    await run.outage('frozen', signals);
  }
  await run.emptySpool();
  const { lives } = run;
  const accounts = await audit(
    nats,
    lives.flatMap(({ senders }: Life) => senders),
  );
  return report(lives, new Map(accounts.map((account: Account) => [account.name, account])));
}

/** Starts one service after another on the same spool folder, each with another number of workers. */
class SpoolRun {
  readonly lives: Life[] = [];
  readonly #resources: AsyncDisposableStack;
  readonly #nats: NatsServer;
  readonly #between: Draw;
  readonly #dir: string;
  #workers = 0;

  constructor(resources: AsyncDisposableStack, nats: NatsServer, between: Draw) {
    this.#resources = resources;
    this.#nats = nats;
    this.#between = between;
    this.#dir = resources.use(tempDir()).path;
  }

  /**
   * The first service starts before the outage, which may begin while it still sends what the last one spooled. Any
   * further one starts during the outage.
   */
  async outage(kind: 'stopped' | 'frozen', signals: readonly Signal[]): Promise<void> {
    const nats = this.#nats;
    for (const [index, signal] of signals.entries()) {
      const { service, setup } = await this.#start(index === 0 ? 'ready' : 'listening');
      const senders = await this.#connect(service);
      if (index === 0) {
        await sleep(this.#between(200, 2000));
        await (kind === 'stopped' ? nats.stop() : nats.pause());
      }
      // The longer ones outlast the 6 s after which the service leaves a frozen server.
      await sleep(this.#between(1000, 8000));
      const title = `${signal}, NATS ${kind} ${index === 0 ? 'after' : 'before'} the start, ${setup}`;
      const life = { title, senders, ...(await end(service, signal)) };
      this.lives.push(life);
      console.log(`  ${title}: ended after ${Math.round(performance.now() - life.signalledAtMs)} ms`);
    }
    await (kind === 'stopped' ? nats.start() : nats.resume());
  }

  async emptySpool(): Promise<void> {
    const { service } = await this.#start('ready');
    const isEmpty = async (): Promise<boolean> => (await service.metric('penstock_spool_bytes')) === 0;
    await service.until(isEmpty, 'the spool was empty', 90_000);
    await allConfirmed(service);
  }

  async #start(until: 'ready' | 'listening'): Promise<{ service: Service; setup: string }> {
    this.#workers = 1 + ((this.#workers + this.#between(0, MAX_WORKERS - 1)) % MAX_WORKERS);
    const memoryPerWorker = BUDGETS[this.#between(0, BUDGETS.length)];
    const config = {
      workers: this.#workers,
      memoryPerWorker,
      spool: { dir: this.#dir },
      nats: { servers: [this.#nats.url] },
      listeners: PROTOCOLS.map((protocol: Protocol) => ({ name: protocol, protocol })),
    };
    const service = this.#resources.use(await startService(config, { until }));
    return { service, setup: `${this.#workers} × ${memoryPerWorker}` };
  }

  async #connect(service: Service): Promise<UnacknowledgedSender[]> {
    const senders: UnacknowledgedSender[] = [];
    for (const protocol of PROTOCOLS) {
      for (let index = 0; index < SENDERS_PER_PROTOCOL; index++) {
        const name = `${index === 0 ? 'large-' : ''}${protocol}-${this.lives.length}-${index}`;
        senders.push(
          this.#resources.use(await UnacknowledgedSender.start(protocol, service.address(protocol), name)),
        );
      }
    }
    return senders;
  }
}

async function end(service: Service, signal: Signal): Promise<Omit<Life, 'title' | 'senders'>> {
  const hadPaused = (await service.metric('penstock_connections_waiting', { waits_for: 'nats' })) > 0;
  const countAccepted = async (listener: Protocol): Promise<[Protocol, number]> => [
    listener,
    await service.metric('penstock_frames_received_total', { listener }),
  ];
  const accepted = new Map(await Promise.all(PROTOCOLS.map(countAccepted)));
  await sleep(LOSS_WINDOW_MS);
  const signalledAtMs = performance.now();
  service.signal(signal);
  const exit = await service.until(() => service.exit, `${signal} had ended the service`, EXIT_TIMEOUT_MS);
  return { signal, signalledAtMs, accepted, hadPaused, exit };
}

/** What became of one life's frames. */
interface Outcome {
  readonly life: Life;
  readonly unstored: number;
  /** The frames among those that the promise covers. */
  readonly lost: number;
  /** How long before the signal the oldest unstored frame was written. */
  readonly oldestUnstoredMs: number;
}

function outcomeOf(life: Life, accounts: ReadonlyMap<string, Account>): Outcome {
  const accountOf = ({ name }: UnacknowledgedSender): Account => accounts.get(name) as Account;
  const unstored = sum(life.senders.map(accountOf), ({ sent, stored }: Account) => sent - stored);
  // A killed service may lose only the end of a connection's frames, so a gap before a stored frame is a loss too.
  const lostToKill = sum(PROTOCOLS, (protocol: Protocol): number => {
    const own = life.senders
      .filter((each: UnacknowledgedSender) => each.protocol === protocol)
      .map(accountOf);
    const promised = Math.max(
      life.accepted.get(protocol) as number,
      sum(own, ({ last }: Account) => last),
    );
    return promised - sum(own, ({ stored }: Account) => stored);
  });
  const firstUnstoredAtMs = life.senders.map(
    (sender: UnacknowledgedSender) => sender.writtenAtMs(accountOf(sender).last + 1) ?? Infinity,
  );
  return {
    life,
    unstored,
    // These senders close when asked to, so a drain accepts all that they wrote.
    lost: life.signal === 'SIGTERM' ? unstored : lostToKill,
    oldestUnstoredMs: Math.max(0, Math.round(life.signalledAtMs - Math.min(...firstUnstoredAtMs))),
  };
}

function report(lives: readonly Life[], accounts: ReadonlyMap<string, Account>): Figure[] {
  const outcomes = lives.map((life: Life) => outcomeOf(life, accounts));
  const terminated = outcomes.filter(({ life }: Outcome) => life.signal === 'SIGTERM');
  const killed = outcomes.filter(({ life }: Outcome) => life.signal === 'SIGKILL');
  const total = (field: Exclude<keyof Account, 'name'>): number =>
    sum([...accounts.values()], (account: Account) => account[field]);
  const lostIn = (some: readonly Outcome[]): number => sum(some, ({ lost }: Outcome) => lost);
  return [
    ...outcomes.map(({ life, lost }: Outcome) => exactly(`lost: ${life.title}`, lost, 0)),
    { name: 'frames written', value: total('sent') },
    { name: 'frames stored', value: total('stored') },
    exactly(
      'SIGTERM: exits with status 0',
      sum(terminated, ({ life }: Outcome) => Number(life.exit.status === 0)),
      terminated.length,
    ),
    exactly('SIGTERM: frames lost', lostIn(terminated), 0),
    exactly(`SIGKILL: frames lost from before the last ${LOSS_WINDOW_MS} ms`, lostIn(killed), 0),
    {
      name: 'SIGKILL: frames written and not stored',
      value: sum(killed, ({ unstored }: Outcome) => unstored),
    },
    {
      name: 'SIGKILL: age of the oldest of those, ms',
      value: Math.max(...killed.map(({ oldestUnstoredMs }: Outcome) => oldestUnstoredMs)),
    },
    exactly(
      'services that had paused a sender',
      sum(lives, ({ hadPaused }: Life) => Number(hadPaused)),
      0,
    ),
    exactly('doubled', total('doubled'), 0),
    exactly('out of order', total('late'), 0),
    exactly('damaged', total('damaged'), 0),
  ];
}
