import { SEGMENT_BYTES } from '../memory/memory-plan.ts';
import type { Transport } from '../transports/transport.ts';

/** A connection's only writer. Replies stay whole and in order, and those of one turn leave in one write. */
export class ReplyWriter {
  /** Queued here or in the transport, beyond what the system has taken. */
  unsentBytes = 0;
  hasWritten = false;
  isShut = false;
  #units: Buffer[] | undefined = undefined;

  get isBacklogged(): boolean {
    return this.unsentBytes > SEGMENT_BYTES && !this.isShut;
  }

  write(unit: Buffer): void {
    if (this.isShut) return;
    if (this.#units === undefined) this.#units = [unit];
    else this.#units.push(unit);
    this.unsentBytes += unit.length;
    this.hasWritten = true;
  }

  /** Tells whether there was anything to write. `waiter` retries once a backlog has gone. */
  flush(transport: Transport, waiter: { retry(): void }): boolean {
    const units = this.#units;
    if (units === undefined) return false;
    this.#units = undefined;
    let sizeBytes = 0;
    for (const unit of units) sizeBytes += unit.length;
    transport.write(units, (): void => {
      const wasBacklogged = this.isBacklogged;
      this.unsentBytes -= sizeBytes;
      if (wasBacklogged && !this.isBacklogged) waiter.retry();
    });
    return true;
  }
}
