// An outbox keeps NATS publishes from the moment they are accepted until NATS confirms them. It joins a ring of bytes
// in shared memory, the record table that indexes it, and the publisher that sends it. When it is full, the connections
// that write to it wait in line. It touches no socket and no clock.
import type { SequenceReader } from '@penstock/pipes';
import { NO_ROOM, type RingMemory } from '../../state/ring.ts';
import type { Link } from './link.ts';
import {
  controlLineExtraBytes,
  copyRecord,
  END_BYTES,
  type Envelope,
  headerBytes,
  MAX_DIGITS,
  mayBePointer,
  type PublishRecord,
  writeEnd,
} from './publish-record.ts';
import { Publisher, type PublisherHost } from './publisher.ts';
import { type RecordOwner, RecordState, RecordTable } from './record-table.ts';
import { RecordWriter } from './record-writer.ts';

const BACKED_UP_MS = 1000;

/** A record that NATS will never take. */
export interface Refusal {
  readonly record: PublishRecord;
  readonly owner: RecordOwner | undefined;
  /** The sequence of its last frame. */
  readonly sequence: number;
  /** Above 1 for a pack, or for small core publishes that are indexed as one record. `record` is then the first. */
  readonly frames: number;
  readonly because: string;
  /** Set if the record's payload is only the start of a frame: the size of that frame. */
  readonly wholeBytes?: number;
}

export interface OutboxHost extends PublisherHost {
  stored(frames: number, waitedMs: number): void;
  /** Disposes of the record and returns true, or returns false to be asked again at the next step. */
  refused(refusal: Refusal): boolean;
  /** The newest record may refer to a frame in the object store. After `restore`, this is only a guess. */
  pointerAdded(): void;
}

/** What an outbox needs of the disk spool. */
export interface SpoolHooks {
  /** While this is true, new records are written to `staging`, and reach the record table through `restore`. */
  readonly isOverflowing: boolean;
  readonly staging: RecordTable;
  readonly stagingWriter: RecordWriter;
  /** The staging ring must take no records now, even if it has room. */
  readonly isStagingBlocked: boolean;
  /** The frames that are neither confirmed nor on disk. */
  readonly unsavedFrames: number;
  /** Nothing is left in the outbox, in the staging ring or on disk. */
  readonly isEmpty: boolean;
  /** The files no longer offer a later start any record that has left the outbox. */
  readonly isTrimmed: boolean;
  /** Whether a drain need not wait for the outbox any longer. */
  isDrained(nowMs: number): boolean;
  /** Whether a drain should expect no acks, since NATS makes no progress or has a backlog on disk to take first. */
  delaysAcks(nowMs: number): boolean;
  step(nowMs: number, hasWaiters: boolean): void;
  /** Writes all unconfirmed records to disk. Gives false if it could not. */
  save(nowMs: number): boolean;
  /** Calls back once all that is on disk now has been confirmed, or has become a dead letter. */
  whenConfirmed(done: () => void): void;
  /** A record has left the outbox as a dead letter. */
  refused(): void;
}

/** What an outbox needs of the frames that wait in front of it for their batch. */
export interface LingerHooks extends RecordOwner {
  readonly frames: number;
  readonly usedBytes: number;
  step(): void;
}

/** What an outbox needs of its listener's large frames that are in files of the spool. */
export interface SpooledFrameHooks {
  readonly isEmpty: boolean;
  /** When an upload last made progress. */
  readonly progressAtMs: number;
  /** Whether a drain should wait for uploads that are under way. */
  delaysDrain(nowMs: number): boolean;
  /** Runs after all outboxes have had their step. */
  step(nowMs: number): void;
}

/** A record from disk, or from the staging ring. */
export interface RestorableRecord {
  readonly bytes: Buffer;
  readonly start: number;
  readonly end: number;
  readonly messageBytes: number;
  readonly frames: number;
}

export interface OutboxOptions {
  readonly memory: RingMemory;
  /** A power of two. */
  readonly maxRecords: number;
  /** A record's reply subject is this prefix and its number. Undefined for core NATS, which sends no acks. */
  readonly replyPrefix: string | undefined;
  /** Whether the records of a subject that keeps failing may be refused. If not, they stall the outbox. */
  readonly mayRefuseSubjects?: boolean;
  readonly link: Link;
  readonly host: OutboxHost;
}

interface WaitingRecord {
  readonly subject: string;
  readonly sizeBytes: number;
}

export class Outbox {
  readonly recordTable: RecordTable;
  readonly publisher: Publisher;
  /** These three are set once, before the first record is written. */
  linger: LingerHooks | undefined = undefined;
  spool: SpoolHooks | undefined = undefined;
  spooledFrames: SpooledFrameHooks | undefined = undefined;
  readonly replyPrefix: string | undefined;
  /** The most that a control line needs in addition to its subject. */
  readonly controlLineExtraBytes: number;
  readonly #host: OutboxHost;
  readonly #link: Link;
  readonly #writer: RecordWriter;
  /** Who waits for room, in the order of arrival. */
  readonly #waiters = new Map<RecordOwner, WaitingRecord>();
  #isWaking = false;
  /** Records from this number on have no time of acceptance yet. */
  #firstUnstamped: number;
  /** The offset up to which the ring can be freed, or NO_ROOM if there is nothing to free. */
  #releasableEnd = NO_ROOM;

  constructor({ memory, maxRecords, replyPrefix, mayRefuseSubjects = false, link, host }: OutboxOptions) {
    this.recordTable = new RecordTable(memory, maxRecords);
    this.publisher = new Publisher({
      recordTable: this.recordTable,
      link,
      host,
      replyPrefix,
      mayRefuseSubjects,
      findWaitingSubject: (test: (subject: string) => boolean): string | undefined =>
        this.#waiters.values().find(({ subject }: WaitingRecord) => test(subject))?.subject,
    });
    this.controlLineExtraBytes = controlLineExtraBytes(replyPrefix);
    this.#link = link;
    this.#writer = new RecordWriter(this.recordTable.ring.bytes, replyPrefix);
    this.replyPrefix = replyPrefix;
    this.#host = host;
    this.#firstUnstamped = this.recordTable.first;
  }

  /** Where new records are written. It changes only in a step. */
  get intake(): RecordTable {
    return this.spool?.isOverflowing ? this.spool.staging : this.recordTable;
  }

  get writer(): RecordWriter {
    return this.spool?.isOverflowing ? this.spool.stagingWriter : this.#writer;
  }

  get isLinkUp(): boolean {
    return this.#link.isUp;
  }

  /** The frames that would be lost with the process. */
  get unsavedFrames(): number {
    return (this.spool?.unsavedFrames ?? this.recordTable.unconfirmedFrames) + (this.linger?.frames ?? 0);
  }

  get usedBytes(): number {
    return (
      this.recordTable.ring.usedBytes +
      (this.spool?.staging.ring.usedBytes ?? 0) +
      (this.linger?.usedBytes ?? 0)
    );
  }

  /** NATS has confirmed or refused all that was accepted. */
  get isEmpty(): boolean {
    if ((this.linger?.frames ?? 0) > 0 || this.spooledFrames?.isEmpty === false) return false;
    return this.spool?.isEmpty ?? this.recordTable.count === 0;
  }

  get isSpoolFull(): boolean {
    return this.spool?.isOverflowing === true && this.spool.isStagingBlocked;
  }

  /** Asks for a step soon. */
  schedule(): void {
    this.#host.schedule();
  }

  isDrained(nowMs: number): boolean {
    if ((this.linger?.frames ?? 0) > 0 || this.spooledFrames?.delaysDrain(nowMs)) return false;
    return this.spool?.isDrained(nowMs) ?? this.recordTable.count === 0;
  }

  /** Whether connections wait for room because NATS is down or far behind, and not just for their turn. */
  isBackedUp(nowMs: number): boolean {
    const { acceptedAtMs, first, count } = this.recordTable;
    if (this.#waiters.size === 0 || count === 0) return false;
    return nowMs - (acceptedAtMs[this.recordTable.slotOf(first)] as number) >= BACKED_UP_MS;
  }

  /**
   * The largest message, headers included, that fits with a control line of that size. Any record may have to pass the
   * staging ring, which is the smaller one, and a ring always keeps one byte free.
   */
  maxMessageBytes(controlLineBytes: number): number {
    const smallest = this.spool?.staging ?? this.recordTable;
    return smallest.ring.bytes.length - controlLineBytes - END_BYTES - 1;
  }

  /**
   * Accepts the reader's next `payloadBytes` as one message, whose `Nats-Msg-Id` ends in `sequence`. When there is no
   * room it gives false, reads nothing, and wakes the owner later.
   */
  publish(
    envelope: Envelope,
    sequence: number,
    reader: SequenceReader,
    payloadBytes: number,
    owner: RecordOwner,
  ): boolean {
    const { subject } = envelope;
    const { replyPrefix, intake, writer } = this;
    const messageBytes = payloadBytes + (replyPrefix === undefined ? 0 : headerBytes(envelope, sequence));
    const start = this.reserve(subject, messageBytes, owner);
    if (start === NO_ROOM) return false;
    const at = writer.writeHead(start, envelope, intake.next, sequence, payloadBytes);
    const end = writeEnd(intake.ring.bytes, writer.writePayload(at, reader, payloadBytes));
    intake.commit(start, end, messageBytes, 1, sequence, owner);
    return true;
  }

  /** The message that was just published is a pointer to a large frame, or a placeholder for one. */
  notePointer(): void {
    if (this.intake === this.recordTable) this.#host.pointerAdded();
  }

  /** Puts a record that overflowed into the record table, with no owner and a new reply subject. Gives false if it has no room. */
  restore({ bytes, start, end, messageBytes, frames }: RestorableRecord): boolean {
    const { recordTable, replyPrefix } = this;
    const at = this.#findRoom(
      recordTable,
      end - start + (replyPrefix === undefined ? 0 : replyPrefix.length + MAX_DIGITS),
    );
    if (at === NO_ROOM) return false;
    const record = bytes.subarray(start, end);
    const reply = replyPrefix && `${replyPrefix}${recordTable.next}`;
    recordTable.commit(
      at,
      copyRecord(record, reply, recordTable.ring.bytes, at),
      messageBytes,
      frames,
      0,
      undefined,
    );
    if (reply !== undefined && mayBePointer(record)) this.#host.pointerAdded();
    return true;
  }

  /** The most room that a message of that size, headers included, takes in the ring. */
  recordBytes(subject: string, messageBytes: number): number {
    return subject.length + this.controlLineExtraBytes + messageBytes + END_BYTES;
  }

  /**
   * The offset at which to write a record, or NO_ROOM. Owners that already wait go first, so a fast one cannot
   * starve them.
   */
  reserve(subject: string, messageBytes: number, owner: RecordOwner): number {
    const sizeBytes = this.recordBytes(subject, messageBytes);
    const start =
      this.#waiters.size > 0 && !this.#isWaking ? NO_ROOM : this.#findRoom(this.intake, sizeBytes, owner);
    if (start === NO_ROOM) this.#waiters.set(owner, { subject, sizeBytes });
    this.#host.schedule();
    return start;
  }

  /** Reports what NATS has confirmed, wakes the owners that wait for room, and sends what is due. */
  step(nowMs: number): void {
    this.#stamp(nowMs);
    this.#removeFinished(nowMs);
    this.linger?.step();
    const { spool } = this;
    spool?.step(nowMs, this.#waiters.size > 0);
    // With NATS down, no ack causes another step. So keep waking owners and saving what they write, until none can be
    // woken or the disk fails.
    while (this.#wakeWaiters() && spool?.isOverflowing && spool.save(nowMs));
    this.send(nowMs);
  }

  send(nowMs: number): void {
    this.#stamp(nowMs);
    this.publisher.send(nowMs);
  }

  #findRoom(table: RecordTable, sizeBytes: number, owner?: RecordOwner): number {
    // Accept nothing while finished records still occupy the ring. A replacement worker would index those too, and
    // could run out of rows.
    const isBlocked =
      table === this.recordTable
        ? this.#releasableEnd !== NO_ROOM
        : this.spool?.isStagingBlocked && owner !== this.linger;
    return isBlocked || table.count === table.capacity ? NO_ROOM : table.ring.reserve(sizeBytes);
  }

  #stamp(nowMs: number): void {
    const { recordTable } = this;
    while (this.#firstUnstamped < recordTable.next)
      recordTable.acceptedAtMs[recordTable.slotOf(this.#firstUnstamped++)] = nowMs;
  }

  /** Removes confirmed and refused records, oldest first, so that each owner hears of its frames in order. */
  #removeFinished(nowMs: number): void {
    const { recordTable } = this;
    while (recordTable.count > 0) {
      const slot = recordTable.slotOf(recordTable.first);
      if (recordTable.states[slot] === RecordState.Confirmed) this.#removeConfirmedRun(slot, nowMs);
      else if (recordTable.states[slot] !== RecordState.Refused || !this.#removeRefused(slot)) break;
    }
    if (this.#releasableEnd === NO_ROOM || this.publisher.isPinningBytes) return;
    recordTable.ring.release(this.#releasableEnd);
    this.#releasableEnd = NO_ROOM;
  }

  /** Consecutive records that one owner wrote in the same turn are reported in one call. */
  #removeConfirmedRun(firstSlot: number, nowMs: number): void {
    const { recordTable } = this;
    const owner = recordTable.owners[firstSlot];
    const acceptedAtMs = recordTable.acceptedAtMs[firstSlot] as number;
    let frames = 0;
    let last = firstSlot;
    for (let slot = firstSlot; recordTable.count > 0; slot = recordTable.slotOf(recordTable.first)) {
      if (recordTable.states[slot] !== RecordState.Confirmed) break;
      if (recordTable.owners[slot] !== owner || recordTable.acceptedAtMs[slot] !== acceptedAtMs) break;
      frames += recordTable.frames[slot] as number;
      last = slot;
      recordTable.dropFirst();
    }
    this.#releasableEnd = recordTable.ends[last] as number;
    this.#host.stored(frames, nowMs - acceptedAtMs);
    owner?.confirmed(recordTable.sequences[last] as number, frames, recordTable.receipts[last] as number);
  }

  #removeRefused(slot: number): boolean {
    const { recordTable } = this;
    const record = recordTable.read(recordTable.first);
    const sequence = recordTable.sequences[slot] as number;
    const frames = recordTable.frames[slot] as number;
    const because = recordTable.refusals.get(recordTable.first) as string;
    if (!this.#host.refused({ record, owner: recordTable.owners[slot], sequence, frames, because }))
      return false;
    this.#releasableEnd = recordTable.ends[slot] as number;
    recordTable.refusals.delete(recordTable.first);
    this.spool?.refused();
    recordTable.dropFirst();
    return true;
  }

  /**
   * Owners pause when the outbox is full and resume only when it is half empty, which avoids a pause for every frame.
   * Returns whether any was woken.
   */
  #wakeWaiters(): boolean {
    if (this.#waiters.size === 0) return false;
    const { intake } = this;
    if (intake.count > intake.capacity / 2 || intake.ring.usedBytes > intake.ring.bytes.length / 2)
      return false;
    let hasWoken = false;
    this.#isWaking = true;
    for (const [owner, { sizeBytes }] of this.#waiters) {
      if (this.#findRoom(intake, sizeBytes, owner) === NO_ROOM) break;
      this.#waiters.delete(owner);
      owner.wake();
      hasWoken = true;
    }
    this.#isWaking = false;
    return hasWoken;
  }
}
