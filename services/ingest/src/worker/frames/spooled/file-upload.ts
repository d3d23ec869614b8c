// Copies one file of the spool into the bucket of large frames. The file stays until NATS has the frame's pointer, so an
// upload that fails, or whose object grows too old, starts again.
import type { ObjectPointer } from '@penstock/protocol';
import { uniqueObjectName } from '../../../nats/bucket-layout.ts';
import { backoffMs } from '../../../state/backoff.ts';
import type { FrameFile, UploadNote } from '../../publish/spool/frame-file.ts';
import type { FrameFiles } from '../../publish/spool/frame-files.ts';
import type { Evictable } from '../bucket/idle-uploads.ts';
import type { PlannedPointer } from '../bucket/object-store.ts';
import type { LeaseHolder } from '../bucket/upload-lease.ts';
import { type ChunkOwner, ChunkSender } from '../chunk-sender.ts';
import type { Retrier } from '../fifo-lock.ts';
import { type Steps, sleep, waitFor } from '../pending-frame.ts';
import type { Route } from '../route.ts';
import { FileReading } from './file-reading.ts';
import type { FrameDescription, LetterDescription } from './placeholder.ts';

const FIRST_RETRY_MS = 1000;
const MAX_RETRY_MS = 60_000;
const MAX_LETTER_RETRY_MS = 5000;
/** After this many failures, a dead letter may do without its object, and a frame no longer holds up others. */
const PATIENT_FAILURES = 4;

type Description = FrameDescription | LetterDescription;

/**
 * `stored`: an earlier thread or process has stored the pointer already. `no-room`: even the empty bucket is too small,
 * or for a dead letter, the bucket is full or unavailable.
 */
export type UploadOutcome = ObjectPointer | 'stored' | 'no-room' | 'damaged';

export class FileUpload implements ChunkOwner, LeaseHolder, Evictable {
  readonly isForLetter: boolean;
  /** Undefined while it runs. */
  outcome: UploadOutcome | undefined = undefined;
  /** Set before there is an outcome other than `damaged`. */
  description: Description | undefined = undefined;
  /** The connection that is paused for this upload. */
  waiter: Retrier | undefined = undefined;
  /** A message may have gone to NATS that points to the object, so only the sweeper may remove it. */
  isReferenced = false;
  /** The bucket has room reserved for it, or has its object. */
  holdsRoom = false;
  /** For a dead letter: whether it may go on waiting for the bucket, rather than keep only its start. */
  mayWait: (() => boolean) | undefined = undefined;
  readonly startedAtMs: number;
  /** When it began, got its room, or sent a chunk. */
  progressAtMs: number;
  readonly #route: Route;
  readonly #files: FrameFiles;
  readonly #reading: FileReading;
  #steps: Steps<UploadOutcome>;
  #chunks: ChunkSender | undefined = undefined;
  /** The file's last upload before this one. */
  #earlier: UploadNote | undefined;
  #failures = 0;
  #isDue = true;
  #isCancelled = false;
  #hasProgressed = false;

  constructor(file: FrameFile, files: FrameFiles, route: Route, nowMs: number) {
    this.isForLetter = file.name.kind === 'letter';
    this.startedAtMs = this.progressAtMs = nowMs;
    this.#route = route;
    this.#files = files;
    this.#earlier = file.upload;
    this.#reading = new FileReading(file, files, route, this);
    this.#steps = this.#run();
  }

  get sentBytes(): number {
    return this.#chunks?.sizeBytes ?? 0;
  }

  get keepsFailing(): boolean {
    return this.#failures >= PATIENT_FAILURES;
  }

  /** It is cancelled, and has freed its room. */
  get isOver(): boolean {
    return this.#isCancelled && this.outcome !== undefined;
  }

  step(nowMs: number): void {
    if (this.#isDue) this.wake();
    if (this.#hasProgressed) this.progressAtMs = nowMs;
    this.#hasProgressed = false;
  }

  /** Frees what the bucket has of it. Go on calling `step` until there is an outcome. */
  cancel(): void {
    this.#isCancelled = true;
    this.#forgetUnreferenced();
    if (this.outcome === undefined) this.#chunks?.fail();
    else this.#removeUnreferenced();
  }

  wake(): void {
    this.#isDue = false;
    if (this.outcome !== undefined) return;
    const count = this.#chunks?.count;
    const step = this.#steps.next();
    if (step.done) this.outcome = step.value;
    if (step.done && this.#isCancelled) this.#removeUnreferenced();
    this.#hasProgressed ||= step.done === true || (this.#chunks?.count ?? 0) > (count ?? 0);
  }

  retry(): void {
    this.#isDue = true;
    this.#route.outbox.schedule();
  }

  /** It never waits for a sender. */
  idleMs(): number {
    return 0;
  }

  evict(): void {
    this.#chunks?.fail();
  }

  leaseLost(): void {
    this.#chunks?.fail();
  }

  *#run(): Steps<UploadOutcome> {
    this.description = yield* this.#reading.description<Description>();
    if (this.description === undefined) return 'damaged';
    while (!this.#route.knowsLimits(this)) yield 'nats';
    const earlier = yield* this.#resume(this.description);
    if (earlier !== undefined) return earlier;
    while (!this.#isCancelled) {
      const outcome = yield* this.#attempt(this.description);
      if (outcome !== undefined) return outcome;
      this.holdsRoom = false;
      this.#failures++;
      if (this.#isCancelled) break;
      if (this.isForLetter && this.keepsFailing && !this.mayWait?.()) {
        this.#route.parts.bucket.warnOfCutLetter();
        break;
      }
      if (!this.isForLetter) {
        const message =
          "the bucket refused or lost a part of a large frame, or the upload took over half of the bucket's max age; " +
          'it starts again from the spool';
        this.#files.delayed(this.#reading.file, message);
      }
      const maxMs = this.isForLetter ? MAX_LETTER_RETRY_MS : MAX_RETRY_MS;
      yield* sleep(backoffMs(this.#failures, FIRST_RETRY_MS, maxMs), this.#route, this);
    }
    return 'no-room';
  }

  /** Gives undefined if there is no earlier upload that can be used. */
  *#resume(description: Description): Steps<UploadOutcome | undefined> {
    const earlier = this.#earlier;
    this.#earlier = undefined;
    if (earlier === undefined) return undefined;
    const name = objectNameOf(description, earlier.nuid);
    const ageMs = this.#files.ageMs(earlier);
    const { bucket } = this.#route.parts;
    const plan = this.#plan(description);
    // Its pointer may have been sent, so neither the object nor the file's note of it may be removed meanwhile.
    this.isReferenced = true;
    const found = yield* waitFor(bucket.resume(name, earlier.nuid, ageMs, plan), this);
    if (earlier.pointerSequence > 0) {
      if (typeof found === 'object')
        yield* waitFor(bucket.recordPointer(name, plan.subject, earlier.pointerSequence), this);
      return 'stored';
    }
    this.isReferenced = this.holdsRoom = found !== undefined;
    return found;
  }

  /** Gives undefined if another attempt may succeed. */
  *#attempt(description: Description): Steps<UploadOutcome | undefined> {
    const { bucket } = this.#route.parts;
    const { file } = this.#reading;
    const chunks = new ChunkSender(this.#route, this, this.isForLetter);
    this.#chunks = chunks;
    this.#files.noteNewUpload(file, chunks.nuid);
    const hasRoom = yield* waitFor(
      bucket.reserve(chunks.nuid, chunks.storedBytes(file.payloadBytes), this),
      this,
    );
    if (!hasRoom && this.isForLetter) return undefined;
    this.holdsRoom = hasRoom;
    this.#hasProgressed = true;
    const isSound = hasRoom && (yield* this.#reading.sendTo(chunks));
    if (!isSound || chunks.hasFailed) {
      yield* chunks.discard();
      if (!hasRoom) return 'no-room';
      return isSound ? undefined : 'damaged';
    }
    this.#hasProgressed = true;
    const name = objectNameOf(description, chunks.nuid);
    return yield* waitFor(bucket.complete(name, chunks.finish(), this.#plan(description)), this);
  }

  #plan({ subject = '' }: Description): PlannedPointer {
    const { deadLetterSubject, objectAgeMs } = this.#route;
    if (this.isForLetter) return { subject: deadLetterSubject, objectAgeMs };
    return {
      subject: Buffer.from(subject, 'latin1').toString(),
      objectAgeMs,
      overdue: (): void => this.#startAgain(),
    };
  }

  /** The pointer is still not stored, and its object might now expire before it. */
  #startAgain(): void {
    if (this.#isCancelled || this.outcome === undefined) return;
    this.#forgetUnreferenced();
    this.#removeUnreferenced();
    this.outcome = undefined;
    this.isReferenced = this.holdsRoom = false;
    this.#steps = this.#run();
    this.retry();
  }

  /** No later upload may take over an object that is about to be removed. */
  #forgetUnreferenced(): void {
    if (!this.isReferenced) this.#files.noteUpload(this.#reading.file, undefined);
  }

  #removeUnreferenced(): void {
    if (typeof this.outcome === 'object' && !this.isReferenced)
      this.#route.parts.bucket.remove(this.outcome.name);
  }
}

function objectNameOf({ idPrefix, sequence }: Description, nuid: string): string {
  return uniqueObjectName(idPrefix + sequence, nuid);
}
