// The uploads of one listener's files on one worker, and the decision whether a connection waits for its upload.
import type { FrameFile } from '../../publish/spool/frame-file.ts';
import type { Spool } from '../../publish/spool/spool.ts';
import type { Retrier } from '../fifo-lock.ts';
import type { Steps } from '../pending-frame.ts';
import type { Route } from '../route.ts';
import { FileUpload } from './file-upload.ts';

/** How many files of a backlog are uploaded at once. More would only take the bucket's room sooner. */
export const PARALLEL_UPLOADS = 4;
/** A connection waits for its upload this long, plus the time that the bytes sent so far need at that rate (25 MB/s). */
const PROMPT_MS = 200;
const PROMPT_BYTES_PER_MS = 25_000;

export class FileUploads {
  /** The time of the last step. */
  nowMs = 0;
  /** When any upload last began or made progress. */
  progressAtMs = -Infinity;
  /** Oldest first. */
  readonly byFile = new Map<FrameFile, FileUpload>();
  readonly #route: Route;
  readonly #spool: Spool;
  /** Also those that are cancelled and still have to free their room. */
  readonly #stepped = new Set<FileUpload>();

  constructor(route: Route, spool: Spool) {
    this.#route = route;
    this.#spool = spool;
  }

  get isRunning(): boolean {
    return (
      this.#stepped.size > 0 &&
      this.#stepped.values().some(({ outcome }: FileUpload) => outcome === undefined)
    );
  }

  /** Set while NATS is there, and has no room for an upload. */
  get fullBecause(): string | undefined {
    const { bucket, chunks } = this.#route.parts;
    return chunks.isLinkUp ? (bucket.fullBecause ?? chunks.publisher.fullBecause) : undefined;
  }

  has(file: FrameFile): boolean {
    return this.byFile.has(file);
  }

  /** The file's upload, which begins now if it has none. */
  of(file: FrameFile): FileUpload {
    const existing = this.byFile.get(file);
    if (existing !== undefined) return existing;
    const upload = new FileUpload(file, this.#spool.frameFiles, this.#route, this.nowMs);
    this.byFile.set(file, upload);
    this.#stepped.add(upload);
    this.progressAtMs = this.nowMs;
    upload.step(this.nowMs);
    return upload;
  }

  /** The file needs no upload any more, or none for now. */
  drop(file: FrameFile): void {
    const upload = this.byFile.get(file);
    this.byFile.delete(file);
    upload?.cancel();
    upload?.waiter?.retry();
  }

  /**
   * Uploads the file, and pauses the connection for as long as NATS keeps up. So a healthy upload delays no other
   * connection, and a fast sender does not fill the spool.
   */
  *uploadWhilePrompt(file: FrameFile, waiter: Retrier): Steps {
    if (!this.#route.outbox.isLinkUp || this.#spool.isDraining) return;
    const upload = this.of(file);
    upload.waiter = waiter;
    while (this.has(file) && this.#isWorthWaitingFor(upload)) yield 'nats';
    upload.waiter = undefined;
  }

  step(nowMs: number): void {
    this.nowMs = nowMs;
    for (const upload of this.#stepped) {
      upload.step(nowMs);
      this.progressAtMs = Math.max(this.progressAtMs, upload.progressAtMs);
      if (upload.waiter !== undefined && !this.#isWorthWaitingFor(upload)) upload.waiter.retry();
      if (upload.isOver) this.#stepped.delete(upload);
    }
  }

  #isWorthWaitingFor({ outcome, startedAtMs, sentBytes }: FileUpload): boolean {
    if (outcome !== undefined || !this.#route.outbox.isLinkUp || this.#spool.isDraining) return false;
    return this.nowMs - startedAtMs < PROMPT_MS + sentBytes / PROMPT_BYTES_PER_MS;
  }
}
