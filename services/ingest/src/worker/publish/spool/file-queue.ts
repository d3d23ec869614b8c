// One outbox's records on disk: a queue that spans several files. Records are appended at its end and read from its
// start, and a file is deleted once NATS has confirmed all that it holds.
//
// A position counts bytes through all the files, from the first that this queue ever had.
import { randomInt } from 'node:crypto';
import { KIB } from '../../../config/units.ts';
import { RecordState, type RecordTable } from '../record-table.ts';
import { type Disk, isMissing } from './disk.ts';
import { EntryReader } from './entry-reader.ts';
import {
  ENTRY_HEAD_BYTES,
  encodeEntry,
  encodeHeader,
  type FileOrigin,
  formatName,
  HEADER_BYTES,
} from './file-format.ts';
import type { SpoolFile } from './spool-file.ts';

const BATCH_BYTES = 256 * KIB;

/** What all the queues of one worker share. */
export interface QueueHost {
  readonly disk: Disk;
  /** A file takes no more entries once it has this size. */
  readonly fileBytes: number;
  nextNumber(): number;
  /** The files grew or shrank. */
  resized(byBytes: number): void;
  /** Entries were added, or NATS has confirmed some. */
  unsentChanged(byBytes: number): void;
  /** The file has bytes that are not synced. */
  wrote(file: Pick<SpoolFile, 'text'>): void;
  damaged(file: SpoolFile, offset: number, sizeBytes: number): void;
  /** A confirmed offset could not be written, or a confirmed file not deleted. */
  cleanUpFailed(error: unknown): void;
}

let batch: Buffer | undefined;

export class FileQueue {
  /** The position of the next entry to read. */
  readPosition = 0;
  endPosition = 0;
  readonly #origin: FileOrigin;
  readonly #host: QueueHost;
  readonly #files: SpoolFile[];
  #firstFilePosition = 0;
  /** Never a file that was left over, whose end may be torn. */
  #appendTo: SpoolFile | undefined = undefined;
  #reader: EntryReader | undefined = undefined;
  #readerFilePosition = 0;

  constructor(origin: FileOrigin, leftovers: readonly SpoolFile[], host: QueueHost) {
    this.#origin = origin;
    this.#host = host;
    this.#files = [...leftovers];
    for (const { sizeBytes, confirmedOffset } of leftovers) {
      this.#grew(sizeBytes);
      host.unsentChanged(sizeBytes - confirmedOffset);
    }
  }

  get hasUnread(): boolean {
    return this.readPosition < this.endPosition;
  }

  get hasFiles(): boolean {
    return this.#files.length > 0;
  }

  /**
   * Appends one batch of the table's records, from the number `from` on, and gives the number of the first that is left.
   * Confirmed records are left out. Each record's position goes into `positions`, by slot.
   */
  append(table: RecordTable, from: number, seconds: number, positions: Float64Array): number {
    const file = this.#fileWithRoom();
    const firstBytes = ENTRY_HEAD_BYTES + table.sizeBytesOf(from);
    batch ??= Buffer.allocUnsafeSlow(BATCH_BYTES);
    const bytes = firstBytes > batch.length ? Buffer.allocUnsafeSlow(firstBytes) : batch;
    const roomBytes = Math.min(bytes.length, Math.max(firstBytes, this.#host.fileBytes - file.sizeBytes));
    let at = 0;
    let record = from;
    for (; record < table.next && at + ENTRY_HEAD_BYTES + table.sizeBytesOf(record) <= roomBytes; record++) {
      const slot = table.slotOf(record);
      positions[slot] = this.endPosition + at;
      if (table.states[slot] !== RecordState.Confirmed)
        at = encodeEntry(bytes, at, file.name.marker, table, slot, seconds);
    }
    try {
      this.#host.disk.write(file.text, file.sizeBytes, bytes.subarray(0, at));
    } catch (error) {
      if (isMissing(error)) this.#appendTo = undefined;
      throw error;
    }
    file.sizeBytes += at;
    this.#grew(at);
    this.#host.unsentChanged(at);
    this.#host.wrote(file);
    return record;
  }

  /** The entry at `readPosition`, which first moves past any damage. Undefined when all is read. */
  peek(): EntryReader | undefined {
    while (this.hasUnread) {
      const reader = this.#reader ?? this.#openReader();
      const isFound = reader.find();
      this.readPosition = this.#readerFilePosition + reader.offset;
      if (isFound) return reader;
      this.#reader = undefined;
    }
    return undefined;
  }

  /** Moves past the entry that `peek` gave. */
  advance(): void {
    const reader = this.#reader as EntryReader;
    reader.advance();
    this.readPosition = this.#readerFilePosition + reader.offset;
  }

  /** What was appended is still in memory, so it need not be read. */
  skipToEnd(): void {
    this.readPosition = this.endPosition;
    this.#reader = undefined;
  }

  /** NATS has every entry before that position, so a later start need not send them. */
  confirm(position: number): void {
    for (let file = this.#files[0]; file !== undefined; file = this.#files[0]) {
      const offset = position - this.#firstFilePosition;
      const confirmedBytes = Math.min(offset, file.sizeBytes) - file.confirmedOffset;
      if (confirmedBytes > 0) this.#host.unsentChanged(-confirmedBytes);
      if (offset < file.sizeBytes) {
        this.#recordProgress(file, offset);
        return;
      }
      this.#removeFirst(file);
    }
  }

  #recordProgress(file: SpoolFile, offset: number): void {
    if (offset <= file.confirmedOffset) return;
    file.confirmedOffset = offset;
    try {
      this.#host.disk.write(file.text, 0, encodeHeader(offset));
    } catch (error) {
      if (!isMissing(error)) this.#host.cleanUpFailed(error);
    }
  }

  #removeFirst(file: SpoolFile): void {
    this.#files.shift();
    this.#firstFilePosition += file.sizeBytes;
    this.#host.resized(-file.sizeBytes);
    if (file === this.#appendTo) this.#appendTo = undefined;
    if (file === this.#reader?.file) this.#reader = undefined;
    try {
      this.#host.disk.remove(file.text);
    } catch (error) {
      this.#host.cleanUpFailed(error);
      this.#recordProgress(file, file.sizeBytes);
    }
  }

  #openReader(): EntryReader {
    let position = this.#firstFilePosition;
    let index = 0;
    let file = this.#files[0] as SpoolFile;
    while (position + file.sizeBytes <= this.readPosition) {
      position += file.sizeBytes;
      file = this.#files[++index] as SpoolFile;
    }
    this.#readerFilePosition = position;
    this.#reader = new EntryReader(
      this.#host.disk,
      file,
      Math.max(this.readPosition - position, file.confirmedOffset),
      (offset: number, sizeBytes: number): void => this.#host.damaged(file, offset, sizeBytes),
    );
    return this.#reader;
  }

  #fileWithRoom(): SpoolFile {
    const { disk, fileBytes } = this.#host;
    if (this.#appendTo !== undefined && this.#appendTo.sizeBytes < fileBytes) return this.#appendTo;
    // The marker is never 0, since a file that lost power may hold runs of zeros.
    const name = { ...this.#origin, number: this.#host.nextNumber(), marker: randomInt(1, 2 ** 32) };
    const file = { name, text: formatName(name), sizeBytes: HEADER_BYTES, confirmedOffset: HEADER_BYTES };
    try {
      disk.create(file.text, encodeHeader(HEADER_BYTES));
    } catch (error) {
      // A full disk may still create the file, and each retry would leave another empty one.
      if ((error as NodeJS.ErrnoException).syscall === 'write') disk.remove(file.text);
      throw error;
    }
    this.#files.push(file);
    this.#appendTo = file;
    this.#grew(HEADER_BYTES);
    return file;
  }

  #grew(byBytes: number): void {
    this.endPosition += byBytes;
    this.#host.resized(byBytes);
  }
}
