import type { Logger } from 'pino';
import type { Config } from '../config/config.ts';
import { formatDuration } from '../config/units.ts';
import { Gauge } from '../memory/counters.ts';
import { GRACE_SHARE } from '../worker/close-reasons.ts';
import type { Placement } from './placement.ts';
import type { WorkerSeat } from './worker-seat.ts';

const EXPLAIN_AFTER_MS = 2000;

/** The end of the service: say goodbye, reset who stays, store everything, and tell how it went. */
export class Drain {
  readonly #outcome = Promise.withResolvers<number>();
  readonly #timeoutMs: number;
  readonly #seats: readonly WorkerSeat[];
  readonly #placement: Placement;
  readonly #log: Logger;
  readonly #writtenOff = new Set<WorkerSeat>();
  #phase: 'serving' | 'asking' | 'resetting' | 'over' = 'serving';

  constructor({ drainTimeoutMs }: Config, seats: readonly WorkerSeat[], placement: Placement, log: Logger) {
    this.#timeoutMs = drainTimeoutMs;
    this.#seats = seats;
    this.#placement = placement;
    this.#log = log;
  }

  get hasBegun(): boolean {
    return this.#phase !== 'serving';
  }

  /** The process's exit status. */
  get status(): Promise<number> {
    return this.#outcome.promise;
  }

  begin(): void {
    if (this.hasBegun) return;
    this.#phase = 'asking';
    this.#log.info({ timeout: formatDuration(this.#timeoutMs) }, 'draining');
    for (const seat of this.#seats) this.brief(seat);
    setTimeout((): void => {
      this.#phase = 'resetting';
      for (const seat of this.#seats) seat.send({ type: 'reset' });
    }, this.#timeoutMs * GRACE_SHARE);
    setTimeout((): void => this.#explainWait(), EXPLAIN_AFTER_MS);
    setTimeout((): void => this.#finish(), this.#timeoutMs);
    this.check();
  }

  brief(seat: WorkerSeat): void {
    if (this.hasBegun) seat.send({ type: 'drain' });
    if (this.#phase === 'resetting') seat.send({ type: 'reset' });
  }

  /** No thread will hold that seat again. */
  writeOff(seat: WorkerSeat): void {
    this.#writtenOff.add(seat);
    this.check();
  }

  check(): void {
    const isIdle = (seat: WorkerSeat): boolean =>
      this.#writtenOff.has(seat) || (seat.isDrained && seat.load === 0);
    const canPlace = this.#writtenOff.size < this.#seats.length;
    if (this.#seats.every(isIdle) && !(canPlace && this.#placement.waitingCount > 0)) this.#finish();
  }

  #explainWait(): void {
    if (this.#phase === 'over') return;
    this.#log.info(
      { unconfirmed: this.#unconfirmed(), connections: this.#sum((seat) => seat.load) },
      'waiting for peers to close and for NATS to confirm; a second Ctrl-C or SIGTERM stops at once',
    );
  }

  #sum(read: (seat: WorkerSeat) => number): number {
    return this.#seats.reduce((total: number, seat: WorkerSeat) => total + read(seat), 0);
  }

  #unconfirmed(): number {
    return this.#sum((seat) => seat.unconfirmedFrames + seat.gauges.get(Gauge.LettersUnconfirmed));
  }

  #finish(): void {
    if (this.#phase === 'over') return;
    this.#phase = 'over';
    const unconfirmed = this.#unconfirmed();
    let connections = this.#placement.waitingCount;
    for (const { table } of this.#seats) {
      // The others have nothing left in their pipes, and only wait for the peer to close.
      table.forEach((_, waitsFor): void => {
        if (waitsFor !== 'peer') connections++;
      });
    }
    this.#placement.problems.flush(Infinity);
    if (unconfirmed > 0 || connections > 0) {
      this.#log.error(
        { unconfirmed, connections },
        `stopping with ${unconfirmed} frames unconfirmed and ${connections} connections not read to their end. ` +
          "Producers that got no ACK send theirs again; plain senders' are lost",
      );
    } else this.#log.info('stopped');
    this.#outcome.resolve(unconfirmed > 0 || connections > 0 || this.#writtenOff.size > 0 ? 1 : 0);
  }
}
