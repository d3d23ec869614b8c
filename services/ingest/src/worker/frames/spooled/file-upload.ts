// Copies one file of the spool into the bucket of large frames. The file stays until NATS has the frame's pointer, so an
// upload that fails, or whose object grows too old, starts again.
import type { ObjectPointer } from '@penstock/protocol';
import { uniqueObjectName } from '../../../nats/bucket-layout.ts';
import { backoffMs } from '../../../state/backoff.ts';
import type { FrameFile } from '../../publish/spool/frame-file.ts';
import type { FrameFiles } from '../../publish/spool/frame-files.ts';
import type { Evictable } from '../bucket/idle-uploads.ts';
import type { LeaseHolder } from '../bucket/upload-lease.ts';
import { type ChunkOwner, ChunkSender } from '../chunk-sender.ts';
import type { Retrier } from '../fifo-lock.ts';
import { type Steps, sleep, waitFor } from '../pending-frame.ts';
import type { Route } from '../route.ts';
import { FileReading } from './file-reading.ts';
import type { FrameDescription, LetterDescription } from './placeholder.ts';

const FIRST_RETRY_MS = 1000;
const MAX_RETRY_MS = 60_000;
/** After this many failures, a dead letter does without its object, and a frame no longer holds up others. */
const PATIENT_FAILURES = 4;

/** `no-room`: even the empty bucket is too small, or for a dead letter, the bucket is full or unavailable. */
export type UploadOutcome = ObjectPointer | 'no-room' | 'damaged';

export class FileUpload implements ChunkOwner, LeaseHolder, Evictable {
  readonly isForLetter: boolean;
  /** Undefined while it runs. */
  outcome: UploadOutcome | undefined = undefined;
  /** Set before there is an outcome other than `damaged`. */
  description: FrameDescription | LetterDescription | undefined = undefined;
  /** The connection that is paused for this upload. */
  waiter: Retrier | undefined = undefined;
  /** A message may have gone to NATS that points to the object, so only the sweeper may remove it. */
  isReferenced = false;
  /** When it began, got its room, or sent a chunk. */
  progressAtMs: number;
  readonly #route: Route;
  readonly #files: FrameFiles;
  readonly #reading: FileReading;
  #steps: Steps<UploadOutcome>;
  #chunks: ChunkSender | undefined = undefined;
  #failures = 0;
  #isDue = true;
  #isCancelled = false;
  #hasProgressed = false;

  constructor(file: FrameFile, files: FrameFiles, route: Route, nowMs: number) {
    this.isForLetter = file.name.kind === 'letter';
    this.progressAtMs = nowMs;
    this.#route = route;
    this.#files = files;
    this.#reading = new FileReading(file, files, route, this);
    this.#steps = this.#run();
  }

  get hasFailed(): boolean {
    return this.#failures > 0;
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
    this.description = yield* this.#reading.description<FrameDescription | LetterDescription>();
    if (this.description === undefined) return 'damaged';
    while (!this.#route.knowsLimits(this)) yield 'nats';
    while (!this.#isCancelled) {
      const outcome = yield* this.#attempt(this.description);
      if (outcome !== undefined) return outcome;
      this.#failures++;
      if (this.#isCancelled || (this.isForLetter && this.keepsFailing)) break;
      if (!this.isForLetter) {
        const message =
          "the bucket refused or lost a part of a large frame, or the upload took over half of the bucket's max age; " +
          'it starts again from the spool';
        this.#files.delayed(this.#reading.file, message);
      }
      yield* sleep(backoffMs(this.#failures, FIRST_RETRY_MS, MAX_RETRY_MS), this.#route, this);
    }
    return 'no-room';
  }

  /** Gives undefined if another attempt may succeed. */
  *#attempt({
    idPrefix,
    sequence,
    subject = '',
  }: FrameDescription | LetterDescription): Steps<UploadOutcome | undefined> {
    const route = this.#route;
    const { bucket } = route.parts;
    const chunks = new ChunkSender(route, this, this.isForLetter);
    this.#chunks = chunks;
    const reservedBytes = chunks.storedBytes(this.#reading.file.payloadBytes);
    const hasRoom = yield* waitFor(bucket.reserve(chunks.nuid, reservedBytes, this), this);
    if (!hasRoom && this.isForLetter) return undefined;
    this.#hasProgressed = true;
    const isSound = hasRoom && (yield* this.#reading.sendTo(chunks));
    if (!isSound || chunks.hasFailed) {
      yield* chunks.discard();
      if (!hasRoom) return 'no-room';
      return isSound ? undefined : 'damaged';
    }
    this.#hasProgressed = true;
    const id = idPrefix + sequence;
    if (this.isForLetter) return yield* waitFor(chunks.completeForLetter(id), this);
    const planned = {
      subject: Buffer.from(subject, 'latin1').toString(),
      objectAgeMs: route.objectAgeMs,
      overdue: (): void => this.#startAgain(),
    };
    return yield* waitFor(bucket.complete(uniqueObjectName(id, chunks.nuid), chunks.finish(), planned), this);
  }

  /** The pointer is still not stored, and its object might now expire before it. */
  #startAgain(): void {
    if (this.#isCancelled || this.outcome === undefined) return;
    this.#removeUnreferenced();
    this.outcome = undefined;
    this.isReferenced = false;
    this.#steps = this.#run();
    this.retry();
  }

  #removeUnreferenced(): void {
    if (typeof this.outcome === 'object' && !this.isReferenced)
      this.#route.parts.bucket.remove(this.outcome.name);
  }
}
