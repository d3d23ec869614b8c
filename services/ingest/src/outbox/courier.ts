import { backoffMs } from '../backoff.ts';
import { type Ledger, RecordState } from './ledger.ts';
import { readRecord } from './publish-record.ts';

/** With more than this in flight, a stream's queue overflows sooner and nothing gets faster. */
const MAX_UNACKED_RECORDS = 4096;
const ACK_TIMEOUT_MS = 3000;
const FIRST_RETRY_MS = 50;
const MAX_RETRY_MS = 2000;

/** The way to NATS. */
export interface Link {
  readonly isUp: boolean;
  /** Of the server that is, or was last, connected; undefined before the first. */
  readonly maxPayloadBytes: number | undefined;
  /** The bytes are borrowed until `done`, which comes however the write ends. */
  write(bytes: Buffer, done?: () => void): void;
  /** Calls back once the server has handled all that was written, and never if the connection is lost first. */
  flush(done: () => void): void;
}

export interface CourierHost {
  /** Asks for a step soon. */
  schedule(): void;
  resent(records: number): void;
  /** Says why NATS does not take the records, and then undefined once it does. */
  stalled(because: string | undefined): void;
}

/**
 * Sends a ledger's records until each is confirmed or refused for good. Every fault has one remedy: wait,
 * and send again from the oldest. After one, the window starts at a single record and grows by one with each
 * confirmation, so that a stream which is not quite back cannot take later records ahead of earlier ones.
 */
export class Courier {
  readonly #ledger: Ledger;
  readonly #link: Link;
  readonly #host: CourierHost;
  readonly #confirmsByFlush: boolean;
  readonly #maxWindow: number;
  #window = 1;
  /** The next record to send. */
  #cursor: number;
  /** Records below this number may have been sent before. */
  #firstUnsent: number;
  /** Counts the restarts, to tell which flushes still mean something. */
  #round = 0;
  #queuedResends = 0;
  #oldest = -1;
  #oldestSinceMs = 0;
  #failures = 0;
  /** The wait before the next attempt. It becomes a time at the next step. */
  #pendingDelayMs = 0;
  #retryAtMs = 0;
  #stalledBecause: string | undefined = undefined;

  constructor(ledger: Ledger, link: Link, host: CourierHost, confirmsByFlush: boolean) {
    this.#ledger = ledger;
    this.#link = link;
    this.#host = host;
    this.#confirmsByFlush = confirmsByFlush;
    this.#maxWindow = confirmsByFlush ? ledger.capacity : MAX_UNACKED_RECORDS;
    this.#cursor = ledger.first;
    this.#firstUnsent = ledger.next;
  }

  /** An earlier copy can be confirmed while a resend still waits in the socket, which reads the ring's bytes. */
  get isBorrowingBytes(): boolean {
    return this.#queuedResends > 0;
  }

  confirm(number: number, receipt: number): void {
    if (this.#settle(number, RecordState.Confirmed))
      this.#ledger.receipts[this.#ledger.slotOf(number)] = receipt;
  }

  /** The record is too large, and will always be. */
  refuse(number: number): void {
    this.#settle(number, RecordState.Refused);
  }

  /** NATS did not take the record this time. */
  fail(number: number, because: string): void {
    // One fault answers every record in flight, and only the first of those answers is news.
    if (number >= this.#cursor || !this.#isPending(number)) return;
    this.restart();
    this.#pendingDelayMs = backoffMs(++this.#failures, FIRST_RETRY_MS, MAX_RETRY_MS);
    this.#report(because);
  }

  /** NATS names only the subject of a publish that it denies. */
  deny(subjects: ReadonlySet<string>): void {
    const ledger = this.#ledger;
    for (let number = ledger.first; number < this.#cursor; number++) {
      const { subject } = readRecord(ledger.ring.bytes, ledger.starts[ledger.slotOf(number)] as number);
      if (!subjects.has(subject)) continue;
      this.fail(number, `permission denied: the NATS user may not publish to ${subject}; allow that subject`);
    }
  }

  /** Whatever is in flight will get no answer. */
  restart(): void {
    this.#cursor = this.#ledger.first;
    this.#window = 1;
    this.#round++;
    this.#retryAtMs = 0;
    this.#oldest = -1;
    this.#host.schedule();
  }

  send(nowMs: number): void {
    const ledger = this.#ledger;
    this.#watchOldest(nowMs);
    if (this.#pendingDelayMs > 0) this.#retryAtMs = nowMs + this.#pendingDelayMs;
    this.#pendingDelayMs = 0;
    if (!this.#link.isUp || nowMs < this.#retryAtMs) return;
    const from = Math.max(this.#cursor, ledger.first);
    const upTo = Math.min(ledger.next, ledger.first + this.#window);
    const isResend = from < this.#firstUnsent;
    // One resend at a time, or copies would pile up in the socket of a server that reads nothing.
    if (from >= upTo || (isResend && this.#queuedResends > 0)) return;
    // Topping up a full window ack by ack would cost both sides a system call for every few records.
    if (upTo < ledger.next && upTo - from < this.#window >> 2) return;
    this.#cursor = upTo;
    this.#writePending(from, upTo, isResend);
    this.#firstUnsent = Math.max(this.#firstUnsent, upTo);
    if (this.#confirmsByFlush) this.#confirmAfterFlush(from, upTo);
  }

  /** Neighbours in the ring go out as one write. */
  #writePending(from: number, upTo: number, isResend: boolean): void {
    const ledger = this.#ledger;
    const maxPayloadBytes = this.#link.maxPayloadBytes ?? Infinity;
    let start = 0;
    let end = 0;
    let resent = 0;
    for (let number = from; number < upTo; number++) {
      const slot = ledger.slotOf(number);
      // A server hangs up on a message over its limit, and this one may have a lower limit than the last.
      if ((ledger.messageBytes[slot] as number) > maxPayloadBytes) this.refuse(number);
      if (ledger.states[slot] !== RecordState.Pending) continue;
      if (ledger.starts[slot] !== end) {
        this.#write(start, end, isResend);
        start = ledger.starts[slot] as number;
      }
      end = ledger.ends[slot] as number;
      if (number < this.#firstUnsent) resent++;
    }
    this.#write(start, end, isResend);
    if (resent > 0) this.#host.resent(resent);
  }

  #write(start: number, end: number, isResend: boolean): void {
    if (start === end) return;
    if (isResend) this.#queuedResends++;
    this.#link.write(
      this.#ledger.ring.bytes.subarray(start, end),
      isResend ? this.#resendWritten : undefined,
    );
  }

  readonly #resendWritten = (): void => {
    this.#queuedResends--;
    this.#host.schedule();
  };

  #confirmAfterFlush(from: number, upTo: number): void {
    const round = this.#round;
    this.#link.flush(() => {
      if (round !== this.#round) return;
      for (let number = from; number < upTo; number++) this.#settle(number, RecordState.Confirmed);
    });
  }

  /** Without acks there is no time-out: the connection's own pings find a dead server. */
  #watchOldest(nowMs: number): void {
    const { first } = this.#ledger;
    if (this.#confirmsByFlush || first >= this.#cursor || first !== this.#oldest) {
      this.#oldest = first;
      this.#oldestSinceMs = nowMs;
    } else if (nowMs - this.#oldestSinceMs >= ACK_TIMEOUT_MS) {
      this.fail(
        first,
        `JetStream sent no ack for ${ACK_TIMEOUT_MS / 1000} s; check the stream and its leader`,
      );
    }
  }

  #settle(number: number, state: number): boolean {
    if (number >= this.#firstUnsent && state === RecordState.Confirmed) return false;
    if (!this.#isPending(number)) return false;
    this.#ledger.states[this.#ledger.slotOf(number)] = state;
    if (this.#failures > 0 && number === this.#ledger.first) {
      this.#failures = 0;
      this.#pendingDelayMs = 0;
      this.#retryAtMs = 0;
      this.#report(undefined);
    }
    if (number < this.#cursor && this.#window < this.#maxWindow) this.#window++;
    this.#host.schedule();
    return true;
  }

  #isPending(number: number): boolean {
    const ledger = this.#ledger;
    if (number < ledger.first || number >= ledger.next) return false;
    return ledger.states[ledger.slotOf(number)] === RecordState.Pending;
  }

  #report(because: string | undefined): void {
    if (because === this.#stalledBecause) return;
    this.#stalledBecause = because;
    this.#host.stalled(because);
  }
}
