// Sends an outbox's records to NATS, and sends them again, until each is confirmed or refused for good.
import { backoffMs } from '../../state/backoff.ts';
import { AckTimer, NONE_IN_FLIGHT } from './ack-timer.ts';
import { HeldRecords } from './held-records.ts';
import type { Link } from './link.ts';
import type { PublishFailure } from './publish-failure.ts';
import { readRecord } from './publish-record.ts';
import { type RecordOwner, RecordState, type RecordTable } from './record-table.ts';
import { SendWindow } from './send-window.ts';

/** With more than this in flight, a stream's queue overflows sooner and nothing gets faster. */
const MAX_UNACKED_RECORDS = 4096;
const FIRST_RETRY_MS = 50;
const MAX_RETRY_MS = 2000;
const SUBJECT_SAMPLE_MS = 1000;

const NO_ACK: PublishFailure = {
  kind: 'no-ack',
  because: 'JetStream sent no ack for a message that the server has read; check the stream and its leader',
};

export interface PublisherHost {
  /** Asks for `Outbox.step` to run soon. */
  schedule(): void;
  resent(records: number): void;
  /** Says why NATS does not take the records, and then undefined once it does. */
  stalled(because: string | undefined): void;
}

export interface PublisherOptions {
  readonly recordTable: RecordTable;
  readonly link: Link;
  readonly host: PublisherHost;
  /** Undefined for core NATS, whose records are confirmed by a flush: a PING that the server answers. */
  readonly replyPrefix: string | undefined;
  /** Whether the records of a subject that keeps failing may be refused. If not, they stall the outbox. */
  readonly mayRefuseSubjects: boolean;
  /** Finds a subject to probe with, among the frames that wait for room. */
  findWaitingSubject(test: (subject: string) => boolean): string | undefined;
}

/**
 * After a fault of the stream it backs off, and sends again from the oldest record. After a reconnect it does so at
 * once. A fault of one subject holds only that subject's records back; see held-records.ts.
 */
export class Publisher {
  readonly held: HeldRecords;
  /** The server closes the connection on a control line of this length or more. Learnt from such a close. */
  fatalLineBytes = Infinity;
  /** The records from this number on are not sent yet. */
  sendLimit = Infinity;
  /** Set while that limit counts as a stall. */
  limitedBecause: string | undefined = undefined;
  /** By record number: the publishes that are sent in place of those records. Whoever adds one also deletes it. */
  readonly substitutes = new Map<number, Buffer>();
  readonly #recordTable: RecordTable;
  readonly #link: Link;
  readonly #host: PublisherHost;
  readonly #confirmsByFlush: boolean;
  readonly #mayRefuseSubjects: boolean;
  readonly #window: SendWindow;
  readonly #ackTimer: AckTimer;
  /** The next record to send. The pending records below it are in flight. */
  #cursor: number;
  /** No record below this number is in flight. */
  #oldestInFlight: number;
  /** Records below this number may have been sent before. Unlike `#cursor`, it does not go back on a restart. */
  #firstNeverSent: number;
  /** Counts the restarts, so that the answer to an older flush is ignored. */
  #round = 0;
  #pinningWrites = 0;
  #failures = 0;
  #failure: PublishFailure | undefined = undefined;
  #failingSinceMs = 0;
  #blockedBecause: string | undefined = undefined;
  #reportedBecause: string | undefined = undefined;
  #retryAtMs = 0;
  /** The time of the last step, for acks that arrive between steps. It is about 100 ms old at most. */
  #nowMs = 0;
  #sampleAtMs = 0;

  constructor({
    recordTable,
    link,
    host,
    replyPrefix,
    mayRefuseSubjects,
    findWaitingSubject,
  }: PublisherOptions) {
    this.#recordTable = recordTable;
    this.#link = link;
    this.#host = host;
    this.#confirmsByFlush = replyPrefix === undefined;
    this.#mayRefuseSubjects = mayRefuseSubjects;
    this.#window = new SendWindow(this.#confirmsByFlush ? recordTable.capacity : MAX_UNACKED_RECORDS);
    this.#ackTimer = new AckTimer((done: () => void): void => link.flush(done));
    this.held = new HeldRecords(recordTable, link, replyPrefix, {
      resend: (record: number): void => this.#resendOne(record),
      confirm: (record: number): void => this.confirm(record, 0),
      refuse: (record: number, because: string): void => this.refuse(record, because),
      findWaitingSubject,
    });
    this.#cursor = this.#oldestInFlight = recordTable.first;
    this.#firstNeverSent = recordTable.next;
  }

  /** Queued writes point into the ring, so its bytes must stay even if an earlier copy is confirmed. */
  get isPinningBytes(): boolean {
    return this.#pinningWrites > 0;
  }

  /** Set while NATS refuses the oldest record for lack of storage. */
  get fullBecause(): string | undefined {
    return this.#failure?.kind === 'full' ? this.#failure.because : undefined;
  }

  /** The longest control line among the records in flight. */
  get longestLineBytes(): number {
    let longest = 0;
    for (let record = this.#recordTable.first; record < this.#cursor; record++) {
      if (this.#isUnfinished(record)) longest = Math.max(longest, this.#recordTable.lineBytesOf(record));
    }
    return longest;
  }

  /** From now on `publish`, which has the record's reply subject, is sent in its place. */
  substitute(record: number, publish: Buffer): void {
    this.substitutes.set(record, publish);
    this.#recordTable.messageBytes[this.#recordTable.slotOf(record)] = readRecord(publish, 0).messageBytes;
  }

  /** `receipt` is the record's sequence in its stream. */
  confirm(record: number, receipt: number): void {
    if (record >= this.#firstNeverSent || !this.#markFinished(record, RecordState.Confirmed)) return;
    this.#recordTable.receipts[this.#recordTable.slotOf(record)] = receipt;
    if (this.#nowMs >= this.#sampleAtMs) {
      this.#sampleAtMs = this.#nowMs + SUBJECT_SAMPLE_MS;
      this.held.storedSubject = this.#recordTable.subjectOf(record);
    }
    if (!this.held.isEmpty && this.held.confirmed(record)) this.restart();
  }

  /** NATS will never take the record. */
  refuse(record: number, because: string): void {
    if (!this.#markFinished(record, RecordState.Refused)) return;
    this.#recordTable.refusals.set(record, because);
    this.held.forget(record);
  }

  /**
   * Refuses the unfinished records of `owner`, or only the one with `sequence`. An undefined owner selects the records
   * that have none, such as a dead worker's.
   */
  cancel(owner: RecordOwner | undefined, sequence?: number, because = 'its sender gave it up'): void {
    const recordTable = this.#recordTable;
    for (let record = recordTable.first; record < recordTable.next; record++) {
      const slot = recordTable.slotOf(record);
      if (recordTable.owners[slot] !== owner || !this.#isUnfinished(record)) continue;
      if (sequence !== undefined && recordTable.sequences[slot] !== sequence) continue;
      // A queued write may still point at this record. Queue an empty write behind it, and keep the bytes until that
      // ends.
      if (record < this.#firstNeverSent && this.#link.isUp) this.#pinUntilWritten();
      this.refuse(record, because);
    }
  }

  /** NATS did not take the record this time. */
  fail(record: number, failure: PublishFailure): void {
    const recordTable = this.#recordTable;
    const state = recordTable.stateOf(record);
    if (failure.kind === 'too-large') this.refuse(record, failure.because);
    else if (state === RecordState.Held) {
      if (!this.held.failedAgain(recordTable.subjectOf(record), failure, this.#nowMs)) this.#backOff(failure);
    }
    // A single fault produces an error reply for every record in flight. Back off once, on the first.
    else if (state === RecordState.Pending && record < this.#cursor) {
      if (!this.#holdFailed(record, failure)) this.#backOff(failure);
      recordTable.owners[recordTable.slotOf(record)]?.failed?.(failure);
    }
  }

  /** A permission error names only a subject, so this fails every record in flight on that subject. */
  deny(subjects: ReadonlySet<string>): void {
    const recordTable = this.#recordTable;
    for (const subject of subjects) this.held.failedAgain(subject, denial(subject), this.#nowMs);
    for (let record = recordTable.first; record < this.#cursor; record++) {
      if (recordTable.stateOf(record) !== RecordState.Pending) continue;
      const subject = recordTable.subjectOf(record);
      if (subjects.has(subject)) this.fail(record, denial(subject));
    }
  }

  /** While there is a reason, nothing is sent. */
  block(because: string | undefined): void {
    if (because === this.#blockedBecause) return;
    this.#blockedBecause = because;
    this.restart();
  }

  /** Forgets what is in flight: goes back to the oldest record, releases the held ones and clears the backoff. */
  restart(): void {
    this.held.releaseAll();
    this.#cursor = this.#oldestInFlight = this.#recordTable.first;
    this.#window.reset();
    this.#ackTimer.reset();
    this.#round++;
    this.#retryAtMs = 0;
    this.#host.schedule();
  }

  send(nowMs: number): void {
    this.#nowMs = nowMs;
    this.#window.measure(nowMs);
    if (!this.#confirmsByFlush) this.#checkAckTimeout(nowMs);
    if (this.#link.isUp && nowMs >= this.#retryAtMs && this.#blockedBecause === undefined) {
      // One resend at a time, or copies would pile up in the socket of a server that reads nothing.
      if (!this.held.isEmpty && this.#pinningWrites === 0 && !this.held.review(nowMs)) this.restart();
      this.#sendPending(nowMs);
    }
    this.#report();
  }

  /** Records that are neighbours in the ring go out as one write. */
  #sendPending(nowMs: number): void {
    const recordTable = this.#recordTable;
    const from = Math.max(this.#cursor, recordTable.first);
    const isResend = from < this.#firstNeverSent;
    const upTo = Math.min(recordTable.next, this.sendLimit);
    if (from >= upTo || (isResend && this.#pinningWrites > 0)) return;
    if (!this.#window.isWorthFilling(upTo - from)) return;
    const hasSubstitutes = this.substitutes.size > 0;
    const maxPayloadBytes = this.#link.maxPayloadBytes ?? Infinity;
    const needsChecks = !this.held.isEmpty || this.fatalLineBytes < Infinity;
    let start = 0;
    let end = 0;
    let resent = 0;
    let last = -1;
    let record = from;
    for (; record < upTo; record++) {
      const slot = recordTable.slotOf(record);
      if (recordTable.states[slot] !== RecordState.Pending) continue;
      const isSuspect = needsChecks || (recordTable.messageBytes[slot] as number) > maxPayloadBytes;
      if (isSuspect && !this.#screen(record, maxPayloadBytes)) continue;
      if (!this.#window.admit((recordTable.ends[slot] as number) - (recordTable.starts[slot] as number)))
        break;
      const substitute = hasSubstitutes ? this.substitutes.get(record) : undefined;
      if (recordTable.starts[slot] !== end || substitute !== undefined) {
        this.#write(start, end, isResend);
        start = recordTable.starts[slot] as number;
      }
      end = recordTable.ends[slot] as number;
      if (substitute !== undefined) {
        this.#link.write(substitute);
        start = end;
      }
      last = record;
      if (record < this.#firstNeverSent) resent++;
    }
    this.#cursor = record;
    this.#firstNeverSent = Math.max(this.#firstNeverSent, record);
    if (last < 0) return;
    this.#write(start, end, isResend);
    this.#window.written(last, nowMs);
    if (resent > 0) this.#host.resent(resent);
    if (this.#confirmsByFlush) this.#confirmAfterFlush(from, record);
  }

  /**
   * Refuses or holds the record if need be, and returns whether to send it. A server closes the connection on a message
   * over its limits, which may be lower than the last server's.
   */
  #screen(record: number, maxPayloadBytes: number): boolean {
    const recordTable = this.#recordTable;
    if ((recordTable.messageBytes[recordTable.slotOf(record)] as number) > maxPayloadBytes) {
      this.refuse(
        record,
        `NATS refuses the message as too large; max_payload was lowered to ${maxPayloadBytes}`,
      );
    } else if (this.#mayRefuseSubjects && recordTable.lineBytesOf(record) >= this.fatalLineBytes) {
      const remedy = 'shorten its key or fields, and set nats.maxControlLine to the same value';
      this.refuse(record, `the frame's subject is too long for the server's max_control_line; ${remedy}`);
    } else return this.held.isEmpty || !this.held.holdUnsent(record, this.#nowMs);
    return false;
  }

  #resendOne(record: number): void {
    const slot = this.#recordTable.slotOf(record);
    const substitute = this.substitutes.get(record);
    if (substitute !== undefined) this.#link.write(substitute);
    else this.#write(this.#recordTable.starts[slot] as number, this.#recordTable.ends[slot] as number, true);
    this.#host.resent(1);
  }

  #write(start: number, end: number, isResend: boolean): void {
    if (start === end) return;
    if (isResend) this.#pinningWrites++;
    this.#link.write(
      this.#recordTable.ring.bytes.subarray(start, end),
      isResend ? this.#resendWritten : undefined,
    );
  }

  #pinUntilWritten(): void {
    this.#pinningWrites++;
    this.#link.write(this.#recordTable.ring.bytes.subarray(0, 0), this.#resendWritten);
  }

  readonly #resendWritten = (): void => {
    this.#pinningWrites--;
    this.#host.schedule();
  };

  #confirmAfterFlush(from: number, upTo: number): void {
    const round = this.#round;
    this.#link.flush((): void => {
      for (let record = from; record < upTo && round === this.#round; record++) {
        if (this.#recordTable.stateOf(record) === RecordState.Pending) this.confirm(record, 0);
      }
    });
  }

  #checkAckTimeout(nowMs: number): void {
    const recordTable = this.#recordTable;
    let oldest = Math.max(this.#oldestInFlight, recordTable.first);
    while (oldest < this.#cursor && recordTable.stateOf(oldest) !== RecordState.Pending) oldest++;
    this.#oldestInFlight = oldest;
    const watched = oldest < this.#cursor ? oldest : NONE_IN_FLIGHT;
    if (!this.#ackTimer.isLate(watched, this.#window.ackTimeoutMs, nowMs)) return;
    if (!this.#holdFailed(oldest, NO_ACK)) {
      this.#window.timedOut();
      this.fail(oldest, NO_ACK);
      return;
    }
    // If a core subscriber listens on a subject that no stream covers, NATS sends neither an ack nor "no responders".
    // Hold all such records now, instead of timing out on each.
    for (let record = oldest + 1; record < this.#cursor; record++) {
      if (recordTable.stateOf(record) === RecordState.Pending) this.#holdFailed(record, NO_ACK);
    }
  }

  #holdFailed(record: number, failure: PublishFailure): boolean {
    const stalledMs = this.#failures === 0 ? 0 : this.#nowMs - this.#failingSinceMs;
    if (!this.#mayRefuseSubjects || !this.held.holdFailed(record, failure, stalledMs, this.#nowMs))
      return false;
    this.#window.answered(record, this.#recordTable.sizeBytesOf(record), false);
    this.#host.schedule();
    return true;
  }

  #backOff(failure: PublishFailure): void {
    this.restart();
    if (this.#failures++ === 0) this.#failingSinceMs = this.#nowMs;
    this.#retryAtMs = this.#nowMs + backoffMs(this.#failures, FIRST_RETRY_MS, MAX_RETRY_MS);
    this.#failure = failure;
  }

  /** Gives false if the record is settled already. */
  #markFinished(record: number, state: RecordState): boolean {
    const recordTable = this.#recordTable;
    const before = recordTable.stateOf(record);
    if (before !== RecordState.Pending && before !== RecordState.Held) return false;
    recordTable.states[recordTable.slotOf(record)] = state;
    if (before === RecordState.Pending && record < this.#cursor)
      this.#window.answered(record, recordTable.sizeBytesOf(record), state === RecordState.Confirmed);
    if (this.#failures > 0 && this.#hasNoEarlierPending(record)) {
      this.#failures = 0;
      this.#retryAtMs = 0;
      this.#failure = undefined;
    }
    this.#host.schedule();
    return true;
  }

  #isUnfinished(record: number): boolean {
    const state = this.#recordTable.stateOf(record);
    return state === RecordState.Pending || state === RecordState.Held;
  }

  /** Whether no earlier record is pending. Only the oldest one's success shows that a stall is over. */
  #hasNoEarlierPending(record: number): boolean {
    let earlier = this.#recordTable.first;
    while (earlier < record && this.#recordTable.stateOf(earlier) !== RecordState.Pending) earlier++;
    return earlier >= record;
  }

  #report(): void {
    const heldBecause = this.held.isEmpty ? undefined : this.held.stalledBecause;
    const because = this.#blockedBecause ?? this.#failure?.because ?? heldBecause ?? this.limitedBecause;
    if (because === this.#reportedBecause) return;
    this.#reportedBecause = because;
    this.#host.stalled(because);
  }
}

function denial(subject: string): PublishFailure {
  return {
    kind: 'denied',
    because: `permission denied: the NATS user may not publish to ${subject}; allow that subject`,
  };
}
