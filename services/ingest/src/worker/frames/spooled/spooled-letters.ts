// One listener's large dead letters that are in files of the spool. Each is uploaded, and then written to the outbox for
// dead letters. They need no placeholder, since dead letters have no order to keep.
import { SequenceReader } from '@penstock/pipes';
import type { ObjectPointer } from '@penstock/protocol';
import type { RecordOwner } from '../../publish/record-table.ts';
import type { FrameFile } from '../../publish/spool/frame-file.ts';
import type { Spool } from '../../publish/spool/spool.ts';
import { BUCKET_HEADROOM_BYTES, SPARED_SHARE } from '../bucket/upload-lease.ts';
import type { Retrier } from '../fifo-lock.ts';
import type { Steps } from '../pending-frame.ts';
import type { Route } from '../route.ts';
import { leadingBytes } from './file-reading.ts';
import { type FileUploads, PARALLEL_UPLOADS } from './file-uploads.ts';
import type { LetterDescription } from './placeholder.ts';

/** How long a letter may wait for room in the bucket, counted from when it was written. */
const MAX_WAIT_SECONDS = 3600;

/** Who is told what becomes of a dead letter. */
export type LetterOwner = Omit<RecordOwner, 'wake'>;

export interface SpooledLettersHost {
  /** Some reply to a sender waits until the letters are stored. */
  readonly hasBarriers: boolean;
  /** The letter is in NATS or in the spool's own files, or it is lost. */
  finished(file: FrameFile): void;
}

interface Letter {
  owner: LetterOwner | undefined;
  /** It waits for room in the outbox, and is woken when there is some. */
  isBlocked: boolean;
}

export class SpooledLetters {
  readonly #route: Route;
  readonly #spool: Spool;
  readonly #uploads: FileUploads;
  readonly #host: SpooledLettersHost;
  /** Those that are not in the outbox yet, oldest first. */
  readonly #waiting = new Map<FrameFile, Letter>();

  constructor(route: Route, spool: Spool, uploads: FileUploads, host: SpooledLettersHost) {
    this.#route = route;
    this.#spool = spool;
    this.#uploads = uploads;
    this.#host = host;
  }

  get isEmpty(): boolean {
    return this.#waiting.size === 0;
  }

  addLeftover(file: FrameFile): void {
    this.#waiting.set(file, { owner: undefined, isBlocked: false });
  }

  /** Takes a connection's letter, and pauses the connection for as long as NATS keeps up. */
  *add(file: FrameFile, owner: LetterOwner, connection: Retrier): Steps {
    const letter: Letter = { owner, isBlocked: false };
    const hasBacklog = this.#waiting.keys().some((earlier: FrameFile) => !this.#uploads.has(earlier));
    this.#waiting.set(file, letter);
    this.#route.outbox.schedule();
    if (!hasBacklog) yield* this.#uploads.uploadWhilePrompt(file, connection);
    if (this.#waiting.has(file) && owner.spooled?.(1)) letter.owner = undefined;
  }

  step(): void {
    let count = 0;
    for (const [file, letter] of this.#waiting) {
      if (count++ >= PARALLEL_UPLOADS && !this.#uploads.has(file)) return;
      if (!letter.isBlocked) this.#advance(file, letter);
      if (!this.#waiting.has(file)) count--;
    }
  }

  #advance(file: FrameFile, letter: Letter): void {
    const upload = this.#uploads.of(file);
    const { outcome, description } = upload;
    upload.mayWait ??= (): boolean => this.#mayWait(file);
    if (outcome === undefined) return;
    if (outcome === 'damaged' || outcome === 'stored') {
      this.#waiting.delete(file);
      if (outcome === 'damaged') this.#spool.frameFiles.damaged(file);
      this.#host.finished(file);
      letter.owner?.lost?.();
      return;
    }
    const whole = outcome === 'no-room' ? undefined : outcome;
    letter.isBlocked = !this.#write(file, letter, description as LetterDescription, whole);
    if (letter.isBlocked) return;
    upload.isReferenced = true;
    this.#waiting.delete(file);
  }

  /** A backlog of good frames fills the bucket only for a while, and that should not cost a letter its bytes. */
  #mayWait({ payloadBytes, seconds }: FrameFile): boolean {
    const spool = this.#spool;
    const fits = payloadBytes + BUCKET_HEADROOM_BYTES < this.#route.bucketBytes * (1 - SPARED_SHARE);
    const isAwaited =
      this.#host.hasBarriers || this.#waiting.values().some(({ owner }: Letter) => owner !== undefined);
    return fits && !isAwaited && spool.hasLittleUnsent && spool.wallSeconds() - seconds < MAX_WAIT_SECONDS;
  }

  #write(
    file: FrameFile,
    letter: Letter,
    description: LetterDescription,
    whole: ObjectPointer | undefined,
  ): boolean {
    const body = leadingBytes(file, this.#spool.frameFiles, this.#route);
    const isComplete = description.isComplete && (whole !== undefined || body.length === file.payloadBytes);
    const advance = (): void => this.#advance(file, letter);
    const writer: RecordOwner & Retrier = {
      wake: advance,
      retry: (): void => this.#route.parts.after(0, advance),
      confirmed: (sequence: number, frames: number, receipt: number): void => {
        this.#host.finished(file);
        letter.owner?.confirmed(sequence, frames, receipt);
      },
      spooled: (frames: number): boolean => {
        this.#host.finished(file);
        return letter.owner?.spooled?.(frames) ?? true;
      },
      lost: (): void => letter.owner?.lost?.(),
    };
    const deadLetter = { ...description, isComplete, whole };
    return this.#route.writeDeadLetter(deadLetter, new SequenceReader(body), body.length, writer);
  }
}
