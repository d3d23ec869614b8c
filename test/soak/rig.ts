import { setTimeout as sleep } from 'node:timers/promises';
import { jetstreamManager } from '@nats-io/jetstream';
import type { NatsConnection } from '@nats-io/transport-node';
import { killWorker, WITH_SABOTEUR, type WorkerFault } from '../faults/worker-faults.ts';
import {
  freePort,
  type NatsServer,
  type Service,
  startNats,
  startService,
  waitFor,
} from '../harness/index.ts';
import type { Fault, Step } from './fault-plan.ts';

/** The service gives up on a worker that keeps dying young, so each of the two gets time to grow up. */
const WORKER_REST_MS = 5500;

/** One NATS server and two services. The workers of one are killed, and the other is killed whole. */
export class Rig {
  readonly nats: NatsServer;
  /** It lives throughout, so it must deliver every plain frame that it accepts. */
  readonly lasting: Service;
  readonly mortalAddress: string;
  readonly struck = new Map<Fault, number>();
  failedDrains = 0;
  readonly #resources: AsyncDisposableStack;
  readonly #client: NatsConnection;
  /** Faults of different parts overlap. A part that is still suffering one is spared the next. */
  readonly #underWay = new Map<string, Promise<void>>();
  #mortal: Service | undefined;
  #failure: unknown;

  static async start(resources: AsyncDisposableStack): Promise<Rig> {
    const nats = resources.use(await startNats());
    const listeners = [
      { name: 'events', protocol: 'penstock', maxConnections: 100 },
      { name: 'frames', framing: 'u32be', maxConnections: 100 },
      { name: 'packed', framing: 'u32be', maxConnections: 100, pack: true },
    ];
    // With so small a budget, the longer outages reach back to the senders.
    const config = { memoryPerWorker: '8MiB', workerTimeout: '4s', nats: { servers: [nats.url] }, listeners };
    const lasting = resources.use(await startService(config, WITH_SABOTEUR));
    const rig = new Rig(resources, nats, await nats.connect(), lasting, `127.0.0.1:${await freePort()}`);
    await rig.#startMortal();
    return rig;
  }

  private constructor(
    resources: AsyncDisposableStack,
    nats: NatsServer,
    client: NatsConnection,
    lasting: Service,
    mortalAddress: string,
  ) {
    this.#resources = resources;
    this.nats = nats;
    this.#client = client;
    this.lasting = lasting;
    this.mortalAddress = mortalAddress;
  }

  /** Begins the fault, which mends itself. Throws if an earlier one could not. */
  strike(step: Step): void {
    if (this.#failure !== undefined) throw this.#failure;
    const part = step.fault.replace(/ .*/, '').replace('stream', 'nats');
    if (this.#underWay.has(part)) return;
    this.struck.set(step.fault, (this.struck.get(step.fault) ?? 0) + 1);
    const suffering = this.#suffer(step).catch((error: unknown): void => {
      this.#failure ??= error;
    });
    this.#underWay.set(
      part,
      suffering.then((): void => void this.#underWay.delete(part)),
    );
  }

  async mended(): Promise<void> {
    await Promise.all(this.#underWay.values());
    if (this.#failure !== undefined) throw this.#failure;
  }

  async #suffer({ fault, lastsMs }: Step): Promise<void> {
    const { nats } = this;
    switch (fault) {
      case 'nats killed':
      case 'nats stopped':
        await (fault === 'nats killed' ? nats.kill() : nats.stop());
        await sleep(lastsMs / 2);
        return nats.start();
      case 'nats frozen':
        nats.pause();
        await sleep(lastsMs);
        return nats.resume();
      case 'stream full':
        return this.#fillStream(lastsMs / 2);
      case 'service SIGKILL':
      case 'service SIGTERM': {
        const exit = await this.#mortal?.stop(fault === 'service SIGKILL' ? 'SIGKILL' : 'SIGTERM');
        if (fault === 'service SIGTERM' && exit?.status !== 0) this.failedDrains++;
        return this.#startMortal();
      }
      default:
        await killWorker(this.lasting, fault.replace('worker ', '') as WorkerFault);
        await sleep(WORKER_REST_MS);
    }
  }

  /** A limit below what the stream holds would remove messages, so it is set a little ahead. */
  async #fillStream(lastsMs: number): Promise<void> {
    const { streams } = await jetstreamManager(this.#client, { checkAPI: false });
    const { state } = await waitFor(() => streams.info('INGEST').catch(() => undefined));
    const limit = state.messages + 20_000;
    await streams.update('INGEST', { max_msgs: limit });
    await waitFor(async () => (await streams.info('INGEST')).state.messages === limit, { timeoutMs: 60_000 });
    await sleep(lastsMs);
    await streams.update('INGEST', { max_msgs: -1 });
  }

  async #startMortal(): Promise<void> {
    const listeners = [{ name: 'events', protocol: 'penstock', listen: this.mortalAddress }];
    const config = { nats: { servers: [this.nats.url] }, listeners };
    this.#mortal = this.#resources.use(await startService(config, { until: 'listening' }));
  }
}
