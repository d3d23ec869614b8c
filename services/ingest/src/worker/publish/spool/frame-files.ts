// One worker's files of large frames and large dead letters. It finds those that were left over, counts all toward the
// spool's limit, and deletes them. frames/spooled/ writes and uploads them.
import { randomBytes } from 'node:crypto';
import type { Logger } from 'pino';
import type { ProblemLog } from '../../../state/problem-log.ts';
import { describeFault, isMissing, type ListedFile } from './disk.ts';
import type { QueueHost } from './file-queue.ts';
import { FrameFile, type FrameFileName, parseFrameFileName, type UploadNote } from './frame-file.ts';
import { RETRY_DISK_MS } from './outbox-spool.ts';

/** Bounds the memory for the list of files, where a low `max_payload` makes small frames large. */
const MAX_FILES = 65_536;

export interface FrameFilesHost extends Omit<QueueHost, 'fileBytes' | 'damaged'> {
  readonly isFull: boolean;
  readonly isStopping: boolean;
  /** Less than half of the spool's limit is taken by what waits for NATS. */
  readonly hasLittleUnsent: boolean;
  wallSeconds(): number;
  failed(action: 'write' | 'read', error: unknown, nowMs: number): void;
  countDamage(sizeBytes: number): void;
  /** Whether an outbox of that listener has records that it has not read back from disk yet. */
  hasBacklog(listener: string): boolean;
}

export interface RoomWaiter {
  retry(): void;
}

export class FrameFiles {
  readonly #host: FrameFilesHost;
  readonly #worker: number;
  readonly #problems: ProblemLog;
  readonly #byName = new Map<string, FrameFile>();
  /** Oldest first. */
  readonly #unsent = new Set<FrameFile>();
  /** By listener: the leftovers that no outbox has taken on yet. */
  readonly #unadopted = new Map<string, Set<FrameFile>>();
  /** By listener: see `release`. */
  readonly #emptied = new Map<string, Set<FrameFile>>();
  readonly #waiters = new Set<RoomWaiter>();
  #nowMs = 0;
  #retryWriteAtMs = 0;

  constructor(host: FrameFilesHost, worker: number, problems: ProblemLog) {
    this.#host = host;
    this.#worker = worker;
    this.#problems = problems;
  }

  get unadoptedListeners(): string[] {
    return [...this.#unadopted.keys()];
  }

  get oldestSeconds(): number | undefined {
    return this.#unsent.values().next().value?.seconds;
  }

  get hasRoom(): boolean {
    if (this.#nowMs < this.#retryWriteAtMs) return false;
    return this.#host.isStopping || (!this.#host.isFull && this.#byName.size < MAX_FILES);
  }

  /** Whether NATS cannot make room by taking frames, because the disk fails or unfinished frames fill the spool. */
  get isStuck(): boolean {
    return this.#nowMs < this.#retryWriteAtMs || (this.#host.isFull && this.#host.hasLittleUnsent);
  }

  /** Takes over the files that earlier threads and processes left for this worker. Gives the highest number of any. */
  findLeftovers(listed: readonly ListedFile[], workerCount: number, log: Logger): number {
    const found: { readonly name: FrameFileName; readonly sizeBytes: number }[] = [];
    let highestNumber = 0;
    for (const { name: text, sizeBytes } of listed) {
      const name = parseFrameFileName(text);
      highestNumber = Math.max(highestNumber, name?.number ?? 0);
      if (name !== undefined && name.worker % workerCount === this.#worker) found.push({ name, sizeBytes });
    }
    for (const { name, sizeBytes } of found.sort((a, b) => a.name.number - b.name.number))
      this.#openLeftover(new FrameFile(this.#host.disk, name), sizeBytes, log);
    return highestNumber;
  }

  /** Gives that listener's leftovers, oldest first, to the first caller. */
  adopt(listener: string): Iterable<FrameFile> {
    const files = this.#unadopted.get(listener) ?? [];
    this.#unadopted.delete(listener);
    return files;
  }

  find(text: string): FrameFile | undefined {
    return this.#byName.get(text);
  }

  /** Nothing is on disk until the first write. */
  create(listener: string, kind: FrameFileName['kind']): FrameFile {
    const number = this.#host.nextNumber();
    const id = randomBytes(8).toString('hex');
    return new FrameFile(this.#host.disk, { listener, worker: this.#worker, number, id, kind });
  }

  /** This and `finish` give false if the disk fails. */
  append(file: FrameFile, bytes: Buffer): boolean {
    return this.#write(file, (): void => file.append(bytes));
  }

  finish(file: FrameFile, description: object): boolean {
    if (!this.#write(file, (): void => file.finish(description, this.#host.wallSeconds()))) return false;
    this.#addUnsent(file);
    this.#host.wrote(file);
    return true;
  }

  noteNewUpload(file: FrameFile, nuid: string): void {
    this.noteUpload(file, { nuid, seconds: this.#host.wallSeconds(), pointerSequence: 0 });
  }

  /** Lets a later worker or process find the upload. If the disk fails, the upload goes on without that. */
  noteUpload(file: FrameFile, note: UploadNote | undefined): void {
    try {
      if (file.state === 'unsent') file.noteUpload(note);
    } catch (error) {
      if (!isMissing(error)) this.#host.failed('write', error, this.#nowMs);
    }
  }

  /** Rounded up. */
  ageMs({ seconds }: UploadNote): number {
    return 1000 * Math.max(1, this.#host.wallSeconds() + 1 - seconds);
  }

  /** Runs a read of a file. If the disk fails, it reports that and gives `unreadable`. */
  tryRead<T>(read: () => T): T | 'unreadable' {
    try {
      return read();
    } catch (error) {
      this.#host.failed('read', error, this.#nowMs);
      return 'unreadable';
    }
  }

  /** The waiter is asked to retry once `hasRoom` or `isStuck` is true. */
  waitForRoom(waiter: RoomWaiter): void {
    this.#waiters.add(waiter);
  }

  /**
   * Deletes a file that is sent or given up. A dead worker may have left several placeholders for one file. So the file
   * is only emptied while more of them may exist, and they can then be told from those whose file was lost.
   */
  release(file: FrameFile): void {
    if (file.state === 'sent') return;
    if (this.#unsent.delete(file)) this.#host.unsentChanged(-file.sizeBytes);
    file.state = 'sent';
    this.#host.resized(-file.sizeBytes);
    if (!this.#mayHavePlaceholders(file)) this.#remove(file);
    else {
      this.#cleanUp((): void => this.#host.disk.create(file.text, Buffer.alloc(0)));
      addByListener(this.#emptied, file);
    }
  }

  /** Reports a file's frame as lost, and deletes the file. */
  damaged(file: FrameFile): void {
    if (file.state === 'sent') return;
    const message = `the file of a large frame (${file.sizeBytes} bytes) is damaged or gone, and that frame is lost; the rest is sent. Check the disk`;
    this.#host.countDamage(file.sizeBytes);
    this.#problems.warn('damaged places skipped', { file: file.text }, message);
    this.release(file);
  }

  missing(text: string): void {
    const message =
      'the file of a large frame is gone, so that frame is lost unless an earlier process stored it; the rest is sent';
    this.#problems.warn('damaged places skipped', { file: text }, message);
  }

  delayed(file: FrameFile, message: string): void {
    this.#problems.warn('large frames delayed', { file: file.text }, `${file.name.listener}: ${message}`);
  }

  /** The spool's size or its limit may have changed. */
  resized(): void {
    if (this.#waiters.size > 0 && this.hasRoom) this.#retryWaiters();
  }

  tick(nowMs: number): void {
    this.#nowMs = nowMs;
    if (this.hasRoom || this.isStuck) this.#retryWaiters();
    for (const [listener, files] of this.#emptied) {
      if (this.#host.hasBacklog(listener)) continue;
      for (const file of files) {
        if (this.#mayHavePlaceholders(file)) continue;
        files.delete(file);
        this.#remove(file);
      }
      if (files.size === 0) this.#emptied.delete(listener);
    }
  }

  #mayHavePlaceholders({ placeholderCount, isLeftover, name }: FrameFile): boolean {
    return placeholderCount > 0 || (isLeftover && this.#host.hasBacklog(name.listener));
  }

  #openLeftover(file: FrameFile, sizeBytes: number, log: Logger): void {
    let found: ReturnType<FrameFile['open']>;
    try {
      found = file.open(sizeBytes);
    } catch (error) {
      const cause = `a file of a large frame cannot be read (${describeFault(error)})`;
      log.error({ file: file.text }, `${cause}; it is left for the next start, so repair the disk`);
      return;
    }
    if (found === 'newer') {
      log.error(
        { file: file.text },
        'a later version of Penstock wrote this spool file; it is left for that version',
      );
      return;
    }
    this.#byName.set(file.text, file);
    this.#host.resized(sizeBytes);
    if (found === 'unsent') {
      this.#addUnsent(file);
      addByListener(this.#unadopted, file);
    } else if (found === 'sent') {
      file.state = 'sent';
      addByListener(this.#emptied, file);
    } else if (found === 'damaged') this.damaged(file);
    else {
      const message = `a large frame was still arriving when its worker or process died; its ${sizeBytes} bytes are deleted`;
      this.#problems.warn('damaged places skipped', { file: file.text }, message);
      this.release(file);
    }
  }

  #addUnsent(file: FrameFile): void {
    file.state = 'unsent';
    this.#unsent.add(file);
    this.#host.unsentChanged(file.sizeBytes);
  }

  #write(file: FrameFile, write: () => void): boolean {
    const { sizeBytes } = file;
    let isWritten = true;
    this.#byName.set(file.text, file);
    try {
      write();
    } catch (error) {
      this.#retryWriteAtMs = this.#nowMs + RETRY_DISK_MS;
      this.#host.failed('write', error, this.#nowMs);
      isWritten = false;
    }
    this.#host.resized(file.sizeBytes - sizeBytes);
    return isWritten;
  }

  #remove(file: FrameFile): void {
    if (this.#byName.delete(file.text)) this.#cleanUp((): void => this.#host.disk.remove(file.text));
  }

  #cleanUp(change: () => void): void {
    try {
      change();
    } catch (error) {
      this.#host.cleanUpFailed(error);
    }
  }

  #retryWaiters(): void {
    for (const waiter of this.#waiters) waiter.retry();
    this.#waiters.clear();
  }
}

function addByListener(sets: Map<string, Set<FrameFile>>, file: FrameFile): void {
  const { listener } = file.name;
  sets.set(listener, (sets.get(listener) ?? new Set<FrameFile>()).add(file));
}
