// Decides when one outbox's records go to disk, and when they come back. It works in two ways:
//
//     direct      frames ─────────────────────────▶ outbox ─▶ NATS
//                                          disk ◀╌╌╌╌╯ a copy, once NATS is late
//     overflow    frames ─▶ staging ring ─▶ disk ─▶ outbox ─▶ NATS
//
// Overflow begins when the outbox is full and NATS is down or slow, and ends when every record on disk has been read
// back. Either way only the outbox's publisher sends, so the spool causes no resends and no reordering. A record is
// *saved* once it is written to a file, which is synced later.
import type { StagingMemory } from '../../../state/worker-memory.ts';
import type { Outbox, SpoolHooks } from '../outbox.ts';
import { RecordTable } from '../record-table.ts';
import { RecordWriter } from '../record-writer.ts';
import type { FileQueue } from './file-queue.ts';
import { WaitingOwners } from './waiting-owners.ts';

/** An unconfirmed frame is saved within 230 ms: this delay, and one 100 ms tick. */
const SAVE_AFTER_MS = 130;
/** A full outbox whose oldest record is younger than this is merely busy, and its senders wait their turn. */
const SLOW_AFTER_MS = 400;
/** A drain stops waiting for saved records once NATS has confirmed none for this long. */
export const STALLED_AFTER_MS = 1000;
export const RETRY_DISK_MS = 500;
/** Marks a record whose copy on disk is still unread. Confirming it must not move the files' confirmed offset. */
const NO_POSITION = -1;

export interface OutboxSpoolHost {
  /** The spool has reached its limit. */
  readonly isFull: boolean;
  /** The drain's last phase: no connection reads any more, and what they hold must be saved whatever the limits. */
  readonly isStopping: boolean;
  wallSeconds(): number;
  spooled(frames: number): void;
  failed(action: 'write' | 'read', error: unknown, nowMs: number): void;
  /** Saves the dead letters that are only in memory. Gives false if some still are. */
  saveDeadLetters(nowMs: number): boolean;
}

export class OutboxSpool implements SpoolHooks {
  readonly staging: RecordTable;
  readonly stagingWriter: RecordWriter;
  isOverflowing = false;
  readonly #outbox: Outbox;
  readonly #queue: FileQueue;
  readonly #host: OutboxSpoolHost;
  /** The callers of `whenConfirmed`, by rising position. Their connections bound how many there are. */
  readonly #barriers: { readonly position: number; done(): void }[] = [];
  readonly #waiting = new WaitingOwners();
  /**
   * In shared memory. It is 1 during overflow with every record of the outbox saved, so a new worker need not save
   * them.
   */
  readonly #allSavedFlag: Int32Array;
  /** Of the outbox's saved records, by slot: where each is in the queue, and when it was saved. */
  readonly #positions: Float64Array;
  readonly #savedAtSeconds: Uint32Array;
  readonly #stagedPositions: Float64Array;
  /** The number of the outbox's first record that is not saved. */
  #firstUnsaved: number;
  /** The running total of the frames that were accepted before that record. */
  #framesBeforeUnsaved = 0;
  #hasNewDeadLetters = false;
  #lastFirst = 0;
  #progressAtMs = 0;
  #retryWriteAtMs = 0;
  #retryReadAtMs = 0;

  constructor(outbox: Outbox, memory: StagingMemory, queue: FileQueue, host: OutboxSpoolHost) {
    const table = outbox.recordTable;
    this.#outbox = outbox;
    this.#queue = queue;
    this.#host = host;
    this.staging = new RecordTable(memory.ring, table.capacity);
    this.stagingWriter = new RecordWriter(this.staging.ring.bytes, outbox.replyPrefix);
    this.#allSavedFlag = new Int32Array(memory.allSavedFlag);
    this.#positions = new Float64Array(table.capacity).fill(NO_POSITION);
    this.#savedAtSeconds = new Uint32Array(table.capacity).fill(host.wallSeconds());
    this.#stagedPositions = new Float64Array(table.capacity);
    this.#firstUnsaved = table.first;
    if (Atomics.load(this.#allSavedFlag, 0) === 1) this.#markSavedUpTo(table.next);
    this.#setOverflow(queue.hasUnread || this.staging.count > 0);
  }

  get isStagingBlocked(): boolean {
    return (this.#host.isFull || this.#waiting.isFull) && !this.#host.isStopping;
  }

  /** The frames that would be lost with the process. */
  get unsavedFrames(): number {
    const { unconfirmedFrames, acceptedFrames } = this.#outbox.recordTable;
    const inOutbox = Math.min(unconfirmedFrames, acceptedFrames - this.#framesBeforeUnsaved);
    return inOutbox + this.staging.unconfirmedFrames;
  }

  /** When the oldest record on disk was saved, or undefined if none is known. */
  get oldestSeconds(): number | undefined {
    const table = this.#outbox.recordTable;
    return table.first < this.#firstUnsaved ? this.#savedAtSeconds[table.slotOf(table.first)] : undefined;
  }

  get isTrimmed(): boolean {
    return !this.#hasNewDeadLetters;
  }

  get isEmpty(): boolean {
    return this.#outbox.recordTable.count === 0 && this.staging.count === 0 && !this.#queue.hasFiles;
  }

  /**
   * A drain goes on sending while NATS makes progress, since the volume may be deleted with the pod. Once the outbox is
   * empty, it ends if nothing is unread, its time is nearly up, or a read has just failed.
   */
  isDrained(nowMs: number): boolean {
    if (this.unsavedFrames > 0) return false;
    if (this.#outbox.recordTable.count > 0) return this.#isStalled(nowMs);
    return !this.#queue.hasUnread || this.#host.isStopping || nowMs < this.#retryReadAtMs;
  }

  whenConfirmed(done: () => void): void {
    if (this.#queue.hasFiles) this.#barriers.push({ position: this.#queue.endPosition, done });
    else done();
  }

  delaysAcks(nowMs: number): boolean {
    return this.isOverflowing || (this.#outbox.recordTable.count > 0 && this.#isStalled(nowMs));
  }

  refused(): void {
    this.#hasNewDeadLetters = true;
  }

  step(nowMs: number, hasWaiters: boolean): void {
    const table = this.#outbox.recordTable;
    if (table.first !== this.#lastFirst || table.count === 0) this.#progressAtMs = nowMs;
    this.#lastFirst = table.first;
    const wantsOverflow =
      hasWaiters &&
      !this.isStagingBlocked &&
      (!this.#outbox.isLinkUp || this.#ageMs(table.first, nowMs) >= SLOW_AFTER_MS);
    if (this.isOverflowing || wantsOverflow || this.#ageMs(this.#firstUnsaved, nowMs) >= SAVE_AFTER_MS)
      this.save(nowMs);
    if (this.isOverflowing) this.#refill(nowMs);
    this.#trimDisk(nowMs);
    const mustOverflow = this.#queue.hasUnread || this.staging.count > 0;
    this.#setOverflow(mustOverflow || (wantsOverflow && this.#isOutboxSaved));
  }

  save(nowMs: number): boolean {
    if (this.unsavedFrames === 0) return true;
    if (nowMs < this.#retryWriteAtMs) return false;
    try {
      this.#saveOutbox();
      this.#saveStaging();
      return true;
    } catch (error) {
      this.#retryWriteAtMs = nowMs + RETRY_DISK_MS;
      this.#host.failed('write', error, nowMs);
      return false;
    }
  }

  #isStalled(nowMs: number): boolean {
    const progressAtMs = Math.max(this.#progressAtMs, this.#outbox.spooledFrames?.progressAtMs ?? 0);
    return !this.#outbox.isLinkUp || nowMs - progressAtMs >= STALLED_AFTER_MS;
  }

  get #isOutboxSaved(): boolean {
    const table = this.#outbox.recordTable;
    return table.count === 0 || this.#firstUnsaved === table.next;
  }

  /** The age of `record`, or of the oldest one if that has left the outbox. It is 0 if there is none. */
  #ageMs(record: number, nowMs: number): number {
    const table = this.#outbox.recordTable;
    const oldest = Math.max(record, table.first);
    return oldest < table.next ? nowMs - (table.acceptedAtMs[table.slotOf(oldest)] as number) : 0;
  }

  /** Copies the outbox's unsaved records to disk. They stay in the outbox. */
  #saveOutbox(): void {
    const table = this.#outbox.recordTable;
    const queue = this.#queue;
    const seconds = this.#host.wallSeconds();
    while (!this.#isOutboxSaved) {
      const from = Math.max(this.#firstUnsaved, table.first);
      // These records stay in the outbox, so the queue skips them. After a worker died, unread entries may lie before
      // them. Then it cannot skip, and they are read and sent again.
      const isNextToRead = !queue.hasUnread;
      let upTo: number;
      try {
        upTo = queue.append(table, from, seconds, this.#positions);
      } finally {
        if (isNextToRead) queue.skipToEnd();
      }
      for (let record = from; record < upTo; record++) {
        const slot = table.slotOf(record);
        if (!isNextToRead) this.#positions[slot] = NO_POSITION;
        this.#savedAtSeconds[slot] = seconds;
        this.#notifySaved(table, slot);
      }
      this.#markSavedUpTo(upTo);
    }
  }

  /** Moves the staged records to disk. */
  #saveStaging(): void {
    const { staging } = this;
    const seconds = this.#host.wallSeconds();
    while (staging.count > 0) {
      const upTo = this.#queue.append(staging, staging.first, seconds, this.#stagedPositions);
      while (staging.first < upTo) {
        const slot = staging.slotOf(staging.first);
        const owner = this.#notifySaved(staging, slot);
        if (owner !== undefined)
          this.#waiting.add(this.#stagedPositions[slot] as number, owner, staging.sequences[slot] as number);
        staging.dropFirst();
      }
      staging.ring.release(staging.ends[staging.slotOf(upTo - 1)] as number);
    }
  }

  /** Tells a saved record's owner. Gives the owner back if it still needs to hear of NATS's confirmation. */
  #notifySaved(table: RecordTable, slot: number): RecordTable['owners'][number] {
    const frames = table.frames[slot] as number;
    this.#host.spooled(frames);
    if (table.owners[slot]?.spooled?.(frames)) table.owners[slot] = undefined;
    return table.owners[slot];
  }

  #markSavedUpTo(upTo: number): void {
    const table = this.#outbox.recordTable;
    this.#firstUnsaved = upTo;
    this.#framesBeforeUnsaved = table.acceptedFrames;
    for (let record = upTo; record < table.next; record++)
      this.#framesBeforeUnsaved -= table.frames[table.slotOf(record)] as number;
  }

  /**
   * Fills the outbox from disk. Once all is read, staged records that could not be saved move straight to the outbox.
   */
  #refill(nowMs: number): void {
    const mayRead = nowMs >= this.#retryReadAtMs && !(this.#host.isStopping && this.unsavedFrames === 0);
    try {
      if (mayRead && this.#isOutboxSaved) this.#readBack();
    } catch (error) {
      this.#retryReadAtMs = nowMs + RETRY_DISK_MS;
      this.#host.failed('read', error, nowMs);
    }
    if (this.#queue.hasUnread) return;
    // All is read, so an owner that still waits has lost its record to damage.
    this.#waiting.loseBefore(Infinity);
    this.#moveStaged();
  }

  #readBack(): void {
    const table = this.#outbox.recordTable;
    const queue = this.#queue;
    for (let entry = queue.peek(); entry !== undefined; entry = queue.peek()) {
      if (!this.#outbox.restore(entry)) return;
      const slot = table.slotOf(table.next - 1);
      const waiting = this.#waiting.take(queue.readPosition);
      table.owners[slot] = waiting?.owner;
      table.sequences[slot] = waiting?.sequence ?? 0;
      this.#positions[slot] = queue.readPosition;
      this.#savedAtSeconds[slot] = entry.seconds;
      this.#markSavedUpTo(table.next);
      queue.advance();
    }
  }

  #moveStaged(): void {
    const { staging } = this;
    const table = this.#outbox.recordTable;
    while (staging.count > 0) {
      const slot = staging.slotOf(staging.first);
      const end = staging.ends[slot] as number;
      Atomics.store(this.#allSavedFlag, 0, 0);
      const isRestored = this.#outbox.restore({
        bytes: staging.ring.bytes,
        start: staging.starts[slot] as number,
        end,
        messageBytes: staging.messageBytes[slot] as number,
        frames: staging.frames[slot] as number,
      });
      if (!isRestored) return;
      table.owners[table.slotOf(table.next - 1)] = staging.owners[slot];
      table.sequences[table.slotOf(table.next - 1)] = staging.sequences[slot] as number;
      staging.dropFirst();
      staging.ring.release(end);
    }
  }

  /**
   * Frees the entries on disk whose records have left the outbox. New dead letters are saved first, or a crash could
   * lose both copies of a refused frame.
   */
  #trimDisk(nowMs: number): void {
    if (this.#hasNewDeadLetters && !this.#host.saveDeadLetters(nowMs)) return;
    this.#hasNewDeadLetters = false;
    const table = this.#outbox.recordTable;
    const hasSaved = table.first < this.#firstUnsaved;
    const position = hasSaved
      ? (this.#positions[table.slotOf(table.first)] as number)
      : this.#queue.readPosition;
    this.#queue.confirm(position);
    while ((this.#barriers[0]?.position ?? Infinity) <= position) this.#barriers.shift()?.done();
  }

  #setOverflow(isOverflowing: boolean): void {
    if (isOverflowing || this.isOverflowing || this.#allSavedFlag[0] === 1)
      Atomics.store(this.#allSavedFlag, 0, isOverflowing && this.#isOutboxSaved ? 1 : 0);
    this.isOverflowing = isOverflowing;
  }
}
