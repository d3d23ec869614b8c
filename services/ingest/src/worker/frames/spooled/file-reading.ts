// Reads a large frame back from its file in the spool: all of it for an upload, or its start for a dead letter.
import { crc32 } from 'node:zlib';
import { SequenceReader } from '@penstock/pipes';
import type { FrameFile } from '../../publish/spool/frame-file.ts';
import type { FrameFiles } from '../../publish/spool/frame-files.ts';
import { RETRY_DISK_MS } from '../../publish/spool/outbox-spool.ts';
import type { ChunkSender } from '../chunk-sender.ts';
import type { Retrier } from '../fifo-lock.ts';
import { type Steps, sleep } from '../pending-frame.ts';
import { MAX_CHUNK_BYTES, type Route } from '../route.ts';

let scratch: Buffer | undefined;

/** A buffer that all files of this thread share. Its content is good until the caller yields. */
export function scratchBuffer(sizeBytes: number): Buffer {
  scratch ??= Buffer.allocUnsafeSlow(MAX_CHUNK_BYTES);
  return scratch.subarray(0, sizeBytes);
}

export class FileReading {
  readonly file: FrameFile;
  readonly #files: FrameFiles;
  readonly #route: Route;
  readonly #waiter: Retrier;

  constructor(file: FrameFile, files: FrameFiles, route: Route, waiter: Retrier) {
    this.file = file;
    this.#files = files;
    this.#route = route;
    this.#waiter = waiter;
  }

  /** Gives undefined if it is damaged. */
  description<T>(): Steps<T | undefined> {
    return this.#read(() => this.file.readDescription() as T | undefined);
  }

  /** Sends the payload, and waits until it is confirmed or a chunk has failed. Gives false if the file is damaged. */
  *sendTo(chunks: ChunkSender): Steps<boolean> {
    const { file } = this;
    let checksum = 0;
    for (let at = 0; at < file.payloadBytes; ) {
      while (chunks.isInFlight) yield 'nats';
      if (chunks.hasFailed) return true;
      const chunk = scratchBuffer(Math.min(file.payloadBytes - at, this.#route.maxChunkBytes));
      if (!(yield* this.#read(() => file.read(at, chunk)))) return false;
      if (chunks.send(new SequenceReader(chunk), chunk.length)) {
        checksum = crc32(chunk, checksum);
        at += chunk.length;
      } else yield 'nats';
    }
    while (chunks.isInFlight) yield 'nats';
    return checksum === file.payloadChecksum;
  }

  leadingBytes(): Buffer {
    return leadingBytes(this.file, this.#files, this.#route);
  }

  release(): void {
    this.#files.release(this.file);
  }

  /** Waits for as long as the disk fails. */
  *#read<T>(read: () => T): Steps<T> {
    for (;;) {
      const result = this.#files.tryRead(read);
      if (result !== 'unreadable') return result;
      yield* sleep(RETRY_DISK_MS, this.#route, this.#waiter);
    }
  }
}

/** As much of the payload as a dead letter can hold. It is empty if the file cannot be read. */
export function leadingBytes(file: FrameFile, files: FrameFiles, route: Route): Buffer {
  const bytes = Buffer.allocUnsafe(Math.min(file.payloadBytes, route.maxDeadLetterBytes));
  return files.tryRead(() => file.read(0, bytes)) === true ? bytes : Buffer.alloc(0);
}
