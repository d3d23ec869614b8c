import { setTimeout as sleep } from 'node:timers/promises';
import {
  JetStreamApiCodes,
  JetStreamApiError,
  type JetStreamManager,
  jetstreamManager,
} from '@nats-io/jetstream';
import type { Msg } from '@nats-io/transport-node';
import { type NatsConnection, PermissionViolationError } from '@nats-io/transport-node';
import { messageOf, PenstockError } from '../penstock-error.ts';
import { connectNats } from './nats-login.ts';
import type { ConsumerOptions } from './options.ts';
import { Pull, type PullOutcome, type PullRequest } from './pull.ts';

const FIRST_DELAY_MS = 100;
const MAX_DELAY_MS = 2000;
/** A server that has just started may deny, for a moment, what it has. */
const MAX_NOT_FOUND = 4;
const CLOSE_TIMEOUT_MS = 2000;

/** A connection to JetStream that rides out outages. */
export class Session {
  readonly nats: NatsConnection;
  readonly manager: JetStreamManager;
  readonly #onRetry: ConsumerOptions['onRetry'];
  readonly #pulls = new Set<Pull>();
  #closedBy: PenstockError | undefined = undefined;
  #isConnected = true;

  private constructor(nats: NatsConnection, manager: JetStreamManager, onRetry: ConsumerOptions['onRetry']) {
    this.nats = nats;
    this.manager = manager;
    this.#onRetry = onRetry;
    void this.#watch();
  }

  static async open(options: ConsumerOptions): Promise<Session> {
    const nats = await connectNats(options);
    return new Session(nats, await jetstreamManager(nats, { checkAPI: false }), options.onRetry);
  }

  checkOpen(): void {
    if (this.#closedBy !== undefined) throw this.#closedBy;
  }

  pull(request: PullRequest, onMessage: (message: Msg) => void): Pull {
    this.checkOpen();
    const pull = new Pull(this.nats, request, onMessage);
    const forget = (): void => void this.#pulls.delete(pull);
    this.#pulls.add(pull);
    pull.outcome.then(forget, forget);
    return pull;
  }

  /** Calls `act` until it works, the session closes, or it fails in a way that waiting cannot mend. */
  async retry<T>(what: string, act: () => Promise<T>): Promise<T> {
    let notFoundCount = 0;
    for (let delayMs = FIRST_DELAY_MS; ; delayMs = Math.min(MAX_DELAY_MS, delayMs * 2)) {
      // A request that is made while disconnected is dropped, and would take its whole time-out to fail.
      while (!this.#isConnected && this.#closedBy === undefined) await sleep(FIRST_DELAY_MS);
      this.checkOpen();
      try {
        return await act();
      } catch (cause) {
        this.checkOpen();
        const error = explain(what, cause);
        const isFinal =
          error.code === 'not-found' ? ++notFoundCount >= MAX_NOT_FOUND : error.code !== 'unreachable';
        if (isFinal) throw error;
        this.#onRetry?.(error);
      }
      await sleep(delayMs);
    }
  }

  /** Waits for `work`, but not for a server that is away. */
  async briefly(work: () => Promise<unknown>): Promise<void> {
    if (!this.#isConnected || this.nats.isClosed()) return;
    await Promise.race([work(), sleep(CLOSE_TIMEOUT_MS, undefined, { ref: false })]).catch(() => {});
  }

  /** Sends what acknowledgements it still can. Those that are lost only make their frames come again. */
  async close(): Promise<void> {
    this.#shut(
      new PenstockError('closed', 'the consumer is closed; read and acknowledge frames before that'),
    );
    await this.briefly(() => this.nats.flush());
    await this.nats.close();
  }

  async #watch(): Promise<void> {
    void this.nats.closed().then((cause: unknown): void => {
      this.#shut(
        new PenstockError('closed', `NATS closed the connection for good: ${messageOf(cause)}`, cause),
      );
    });
    for await (const status of this.nats.status()) {
      if (status.type === 'reconnect') this.#isConnected = true;
      if (status.type === 'error') this.#onRetry?.(explain('read frames', status.error));
      if (status.type !== 'disconnect' || this.#closedBy !== undefined) continue;
      this.#isConnected = false;
      this.#endPulls('broken');
      this.#onRetry?.(new PenstockError('unreachable', `lost the connection to NATS at ${status.server}`));
    }
  }

  #shut(reason: PenstockError): void {
    this.#closedBy ??= reason;
    this.#endPulls('broken');
  }

  #endPulls(outcome: PullOutcome): void {
    for (const pull of this.#pulls) pull.end(outcome);
  }
}

/** Gives an error from NATS a code. `what` completes "cannot …". */
export function explain(what: string, error: unknown): PenstockError {
  if (error instanceof PenstockError) return error;
  const message = `cannot ${what}: ${messageOf(error)}`;
  const isDenied = [error, (error as Error).cause].some((each) => each instanceof PermissionViolationError);
  if (isDenied) return new PenstockError('unauthorized', `${message}; allow that for this NATS user`, error);
  if ((error as Error).name === 'JetStreamNotEnabled') {
    return new PenstockError('unreachable', `${message}; start nats-server with -js`, error);
  }
  if (!(error instanceof JetStreamApiError) || error.status >= 500) {
    return new PenstockError('unreachable', message, error);
  }
  const missing: readonly number[] = [JetStreamApiCodes.StreamNotFound, JetStreamApiCodes.ConsumerNotFound];
  return new PenstockError(missing.includes(error.code) ? 'not-found' : 'refused', message, error);
}
