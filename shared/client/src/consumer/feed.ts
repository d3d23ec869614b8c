import { setTimeout as sleep } from 'node:timers/promises';
import type { ConsumerInfo } from '@nats-io/jetstream';
import type { Msg } from '@nats-io/transport-node';
import { messageOf, PenstockError } from '../penstock-error.ts';
import { type Deferred, defer } from '../waiting.ts';
import type { Cursor } from './cursors.ts';
import type { Pull, PullOutcome } from './pull.ts';
import type { Session } from './session.ts';

const FIRST_BATCH = 4;
const MAX_BATCH = 2048;
/** A reader that needs longer than this for a batch gets a smaller one, and leaves the rest to others. */
const BATCH_TIME_MS = 100;
const EXPIRES_MS = { endless: 5000, finite: 1000 } as const;
const BROKEN_DELAY_MS = 100;

/** Pulls a cursor's messages one batch ahead of the reader, so at most two batches are in memory. */
export class Feed {
  /** What has come and is not yet taken. */
  waiting: Msg[] = [];
  readonly #session: Session;
  readonly #cursor: Cursor;
  readonly #kind: keyof typeof EXPIRES_MS;
  #pull: Pull | undefined = undefined;
  #batch = FIRST_BATCH;
  #change: Deferred<void> | undefined = undefined;
  #state: 'new' | 'running' | 'ended' = 'new';
  #failure: unknown = undefined;

  /** A finite feed ends once the stream has nothing more for it. */
  constructor(session: Session, cursor: Cursor, kind: 'endless' | 'finite') {
    this.#session = session;
    this.#cursor = cursor;
    this.#kind = kind;
  }

  get isEnded(): boolean {
    return this.#state === 'ended';
  }

  /** The next messages, or none at the end. Nothing is pulled before the first call. */
  async take(): Promise<Msg[]> {
    if (this.#state === 'new') this.#start();
    while (this.waiting.length === 0 && !this.isEnded) await this.#changed();
    if (this.#failure !== undefined) throw this.#failure;
    if (this.isEnded) return [];
    const messages = this.waiting;
    this.waiting = [];
    this.#announce();
    return messages;
  }

  /** Pulls no more, and ends a `take` that waits. */
  stop(): void {
    this.#state = 'ended';
    this.#announce();
  }

  /** Afterwards `waiting` is final. */
  async close(): Promise<void> {
    this.stop();
    await this.#session.briefly(async () => {
      if (this.#cursor.ackWaitMs !== undefined) await this.#pull?.drain();
      this.#pull?.end('expired');
      await this.#cursor.close();
    });
  }

  #start(): void {
    this.#state = 'running';
    this.#run()
      .catch((error: unknown): void => {
        if (!this.isEnded) this.#failure = error;
      })
      .finally(() => this.stop());
  }

  async #run(): Promise<void> {
    const { stream } = this.#cursor;
    const open = async (): Promise<ConsumerInfo | undefined> =>
      this.isEnded ? undefined : this.#cursor.open();
    for (;;) {
      const info = await this.#session.retry(`read the stream ${stream}`, open);
      if (info === undefined || (this.#kind === 'finite' && info.num_pending === 0)) return;
      const maxBatch = Math.min(MAX_BATCH, info.config.max_batch || MAX_BATCH);
      while (!this.isEnded && (await this.#pullOnce(info.name, maxBatch))) await this.#awaitReader();
      await this.#awaitReader();
      if (this.isEnded) return;
      await sleep(BROKEN_DELAY_MS);
    }
  }

  /** Gives false if the cursor must be opened again. */
  async #pullOnce(consumer: string, maxBatch: number): Promise<boolean> {
    const { stream } = this.#cursor;
    const maxMessages = Math.min(this.#batch, maxBatch);
    const request = { stream, consumer, maxMessages, expiresMs: EXPIRES_MS[this.#kind] };
    const pull: Pull = this.#session.pull(request, (message: Msg): void => {
      if (!this.#cursor.accept(message)) pull.end('broken');
      else if (this.waiting.push(message) === 1) this.#announce();
    });
    this.#pull = pull;
    const outcome: PullOutcome = await pull.outcome.catch((error: unknown): never => {
      throw new PenstockError('refused', `NATS will not deliver from ${stream}: ${messageOf(error)}`, error);
    });
    if (pull.count === maxMessages) this.#batch = Math.min(maxBatch, maxMessages * 2);
    return outcome === 'full' || (outcome === 'expired' && this.#kind === 'endless');
  }

  async #awaitReader(): Promise<void> {
    const startMs = performance.now();
    while (this.waiting.length > 0 && !this.isEnded) await this.#changed();
    if (performance.now() - startMs > BATCH_TIME_MS) this.#batch = Math.ceil(this.#batch / 4);
  }

  #changed(): Promise<void> {
    this.#change ??= defer();
    return this.#change.promise;
  }

  #announce(): void {
    this.#change?.resolve();
    this.#change = undefined;
  }
}
