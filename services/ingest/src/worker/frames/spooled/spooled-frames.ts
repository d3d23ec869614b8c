// One listener's large frames that are in files of the spool, on one worker.
//
//     connection ─▶ file ─────────────────────▶ bucket
//                    ╰─▶ placeholder ─▶ outbox ─▶ pointer ─▶ stream
//
// A frame that has no placeholder is *set aside*: it is uploaded first, and then gets a new placeholder at the end of the
// outbox. That happens when the bucket stays full, and when a killed process left a file but not its placeholder.
import { SequenceReader } from '@penstock/pipes';
import { Counter } from '../../../state/counters.ts';
import type { SpooledFrameHooks } from '../../publish/outbox.ts';
import type { RecordOwner } from '../../publish/record-table.ts';
import type { FrameFile } from '../../publish/spool/frame-file.ts';
import { STALLED_AFTER_MS } from '../../publish/spool/outbox-spool.ts';
import type { Spool } from '../../publish/spool/spool.ts';
import type { Retrier } from '../fifo-lock.ts';
import type { Steps } from '../pending-frame.ts';
import type { Route } from '../route.ts';
import { FileUploads } from './file-uploads.ts';
import { type FrameDescription, placeholderEnvelope } from './placeholder.ts';
import { Placeholders, type PlaceholdersHost } from './placeholders.ts';
import { PointerRecords } from './pointer-records.ts';
import { type LetterOwner, SpooledLetters, type SpooledLettersHost } from './spooled-letters.ts';

/** A drain waits for uploads until none has made progress for this long. One chunk takes that at 200 kbit/s. */
const DRAIN_PATIENCE_MS = 10_000;
const NO_PAYLOAD = new SequenceReader(new Uint8Array(0));

export class SpooledFrames implements SpooledFrameHooks, PlaceholdersHost, SpooledLettersHost {
  readonly spool: Spool;
  readonly placeholders: Placeholders;
  readonly #route: Route;
  readonly #uploads: FileUploads;
  readonly #letters: SpooledLetters;
  readonly #pointerRecords: PointerRecords;
  /** The frames whose placeholders may still come back from disk. */
  readonly #expected = new Set<FrameFile>();
  /** Oldest first. */
  readonly #aside = new Set<FrameFile>();
  /** The dead letters, and the frames that have lost their place, until NATS has them. */
  readonly #unordered = new Set<FrameFile>();
  /** The callers of `whenUnorderedSent`, each with the newest file that it waits for. Connections bound their number. */
  #barriers: { readonly number: number; done(): void }[] = [];
  #newestUnordered = 0;
  readonly #requeuer: RecordOwner = {
    wake: (): void => this.#requeue(),
    confirmed: (): void => {},
    spooled: (): boolean => true,
  };

  /** Takes on the listener's leftover files, and the placeholders that a dead worker left in the outbox. */
  constructor(route: Route, spool: Spool) {
    const { recordTable } = route.outbox;
    this.spool = spool;
    this.#route = route;
    this.#uploads = new FileUploads(route, spool);
    this.#pointerRecords = new PointerRecords(route, spool.frameFiles);
    this.placeholders = new Placeholders(route, spool, this.#uploads, this);
    this.#letters = new SpooledLetters(route, spool, this.#uploads, this);
    for (const file of spool.frameFiles.adopt(route.listener.name)) {
      if (file.name.kind === 'frame') this.#expected.add(file);
      else this.#letters.addLeftover(file);
    }
    for (let record = recordTable.first; record < recordTable.next; record++) this.placeholders.track(record);
  }

  get isEmpty(): boolean {
    const hasFrames = !this.placeholders.isEmpty || this.#expected.size + this.#aside.size > 0;
    return !hasFrames && this.#letters.isEmpty && !this.#isBusy;
  }

  get hasFramesAside(): boolean {
    return this.#aside.size > 0;
  }

  get hasBarriers(): boolean {
    return this.#barriers.length > 0;
  }

  /** A bucket that stays full must not let large frames take all of the spool, which the other frames need in an outage. */
  get mustPauseSenders(): boolean {
    return this.hasFramesAside && !this.spool.hasLittleUnsent && !this.spool.isDraining;
  }

  /** A drain's last phase does not wait for uploads. */
  get progressAtMs(): number {
    return this.spool.isStopping ? -Infinity : this.#uploads.progressAtMs;
  }

  delaysDrain(nowMs: number): boolean {
    return this.#isBusy && this.#route.outbox.isLinkUp && nowMs - this.progressAtMs < DRAIN_PATIENCE_MS;
  }

  /** Whether a drain should expect no acks, since a dead letter waits for an upload that is slow. */
  delaysAcks(nowMs: number): boolean {
    return !this.#letters.isEmpty && nowMs - this.#uploads.progressAtMs >= STALLED_AFTER_MS;
  }

  /** Writes the outbox's unconfirmed records to disk now. */
  saveOutbox(): void {
    this.#route.batcher?.close();
    this.#route.outbox.spool?.save(this.#uploads.nowMs);
  }

  /** Uploads a connection's frame ahead of its placeholder, unless it would then wait behind a backlog anyway. */
  *uploadWhilePrompt(file: FrameFile, connection: Retrier): Steps {
    if (this.placeholders.isWaiting || this.#route.outbox.spool?.isOverflowing) return;
    yield* this.#uploads.uploadWhilePrompt(file, connection);
  }

  /** The file's placeholder has been written, to the outbox or to its staging ring. */
  placeholderWritten(file: FrameFile): void {
    file.hadPlaceholder = false;
    this.#expected.add(file);
    this.#route.outbox.notePointer();
  }

  *addLetter(file: FrameFile, owner: LetterOwner, connection: Retrier): Steps {
    this.#addUnordered(file);
    yield* this.#letters.add(file, owner, connection);
  }

  /** Calls back once the files that are outside the outbox's order now are in NATS, or in the outbox for dead letters. */
  whenUnorderedSent(done: () => void): void {
    if (this.#unordered.size === 0) done();
    else this.#barriers.push({ number: this.#newestUnordered, done });
  }

  step(nowMs: number): void {
    this.#uploads.step(nowMs);
    if (this.#expected.size > 0) this.#setOrphansAside();
    if (this.#aside.size > 0) this.#requeue();
    this.placeholders.step(nowMs);
    this.#letters.step();
    this.#pointerRecords.step();
  }

  // Called by the placeholders and the letters.

  queued(file: FrameFile): void {
    this.#expected.delete(file);
    this.#aside.delete(file);
  }

  needsRoom(first: FrameFile): void {
    for (const [file, { isForLetter, holdsRoom, isReferenced, waiter }] of this.#uploads.byFile) {
      const isBehind = file !== first && !isForLetter && !isReferenced && !this.#aside.has(file);
      if (isBehind && holdsRoom && waiter === undefined) this.#uploads.drop(file);
    }
  }

  setAside(file: FrameFile): void {
    this.#aside.add(file);
    // An earlier process may have uploaded it, and that object's room is freed only once its pointer is sent.
    if (file.upload !== undefined) this.#uploads.of(file);
    this.#addUnordered(file);
  }

  stored(file: FrameFile, objectName: string, subject: string, sequence: number): void {
    this.#route.counters.add(Counter.LargeFramesStored, 1);
    this.#pointerRecords.add(file, objectName, subject, sequence);
  }

  finished(file: FrameFile): void {
    this.#uploads.drop(file);
    this.#aside.delete(file);
    this.#pointerRecords.release(file);
    if (!this.#unordered.delete(file) || this.#barriers.length === 0) return;
    const oldest = this.#unordered
      .values()
      .reduce((least, { name }) => Math.min(least, name.number), Infinity);
    const passed = this.#barriers.filter(({ number }) => number < oldest);
    this.#barriers = this.#barriers.slice(passed.length);
    for (const { done } of passed) done();
  }

  get #isBusy(): boolean {
    return this.#uploads.isRunning || !this.#pointerRecords.isEmpty;
  }

  /** Once all records are read back, a frame that had no placeholder among them goes behind them. */
  #setOrphansAside(): void {
    const { listener, outbox } = this.#route;
    if (this.spool.hasBacklog(listener.name) || this.spool.hasOtherRecords(listener.name, outbox.spool))
      return;
    for (const file of this.#expected) if (!file.hadPlaceholder) this.setAside(file);
    this.#expected.clear();
  }

  #addUnordered(file: FrameFile): void {
    this.#unordered.add(file);
    this.#newestUnordered = Math.max(this.#newestUnordered, file.name.number);
  }

  /**
   * Uploads the oldest frame that is set aside. Any whose upload is done gets a new placeholder, since its object may
   * hold the room that the oldest waits for.
   */
  #requeue(): void {
    for (const [file, { outcome, description }] of this.#uploads.byFile) {
      if (outcome === undefined || !this.#aside.has(file)) continue;
      if (outcome === 'damaged') this.spool.frameFiles.damaged(file);
      if (outcome === 'stored' || file.state === 'sent') this.finished(file);
      else if (!this.#writePlaceholder(file, description as FrameDescription)) return;
    }
    const [oldest] = this.#aside;
    if (oldest !== undefined) this.#uploads.of(oldest);
  }

  #writePlaceholder(file: FrameFile, frame: FrameDescription): boolean {
    const envelope = placeholderEnvelope(frame, file.text);
    if (!this.#route.outbox.publish(envelope, frame.sequence, NO_PAYLOAD, 0, this.#requeuer)) return false;
    this.#aside.delete(file);
    this.placeholderWritten(file);
    return true;
  }
}
