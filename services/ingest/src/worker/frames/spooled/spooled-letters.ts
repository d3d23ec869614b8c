// One listener's large dead letters that are in files of the spool. Each is uploaded, and then written to the outbox for
// dead letters. They need no placeholder, since dead letters have no order to keep.
import { SequenceReader } from '@penstock/pipes';
import type { ObjectPointer } from '@penstock/protocol';
import type { RecordOwner } from '../../publish/record-table.ts';
import type { FrameFile } from '../../publish/spool/frame-file.ts';
import type { FrameFiles } from '../../publish/spool/frame-files.ts';
import type { Retrier } from '../fifo-lock.ts';
import type { Steps } from '../pending-frame.ts';
import type { Route } from '../route.ts';
import { leadingBytes } from './file-reading.ts';
import { type FileUploads, PARALLEL_UPLOADS } from './file-uploads.ts';
import type { LetterDescription } from './placeholder.ts';

/** Who is told what becomes of a dead letter. */
export type LetterOwner = Omit<RecordOwner, 'wake'>;

interface Letter {
  owner: LetterOwner | undefined;
  /** It waits for room in the outbox, and is woken when there is some. */
  isBlocked: boolean;
}

export class SpooledLetters {
  readonly #route: Route;
  readonly #files: FrameFiles;
  readonly #uploads: FileUploads;
  readonly #finished: (file: FrameFile) => void;
  /** Those that are not in the outbox yet, oldest first. */
  readonly #waiting = new Map<FrameFile, Letter>();

  constructor(route: Route, files: FrameFiles, uploads: FileUploads, finished: (file: FrameFile) => void) {
    this.#route = route;
    this.#files = files;
    this.#uploads = uploads;
    this.#finished = finished;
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
    if (outcome === undefined) return;
    if (outcome === 'damaged' || outcome === 'stored') {
      this.#waiting.delete(file);
      if (outcome === 'damaged') this.#files.damaged(file);
      this.#finished(file);
      letter.owner?.lost?.();
      return;
    }
    const whole = outcome === 'no-room' ? undefined : outcome;
    letter.isBlocked = !this.#write(file, letter, description as LetterDescription, whole);
    if (letter.isBlocked) return;
    upload.isReferenced = true;
    this.#waiting.delete(file);
  }

  #write(
    file: FrameFile,
    letter: Letter,
    description: LetterDescription,
    whole: ObjectPointer | undefined,
  ): boolean {
    const body = leadingBytes(file, this.#files, this.#route);
    const isComplete = description.isComplete && (whole !== undefined || body.length === file.payloadBytes);
    const advance = (): void => this.#advance(file, letter);
    const writer: RecordOwner & Retrier = {
      wake: advance,
      retry: (): void => this.#route.parts.after(0, advance),
      confirmed: (sequence: number, frames: number, receipt: number): void => {
        this.#finished(file);
        letter.owner?.confirmed(sequence, frames, receipt);
      },
      spooled: (frames: number): boolean => {
        this.#finished(file);
        return letter.owner?.spooled?.(frames) ?? true;
      },
      lost: (): void => letter.owner?.lost?.(),
    };
    const deadLetter = { ...description, isComplete, whole };
    return this.#route.writeDeadLetter(deadLetter, new SequenceReader(body), body.length, writer);
  }
}
