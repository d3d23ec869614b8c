// Writes one connection's large frame, or large dead letter, to a file of the spool. While the spool is full, the
// connection is paused. The steps give false if the caller should go on without the spool.
import { SequenceReader } from '@penstock/pipes';
import { KIB } from '../../../config/units.ts';
import type { FrameFile, FrameFileName } from '../../publish/spool/frame-file.ts';
import type { FrameFiles } from '../../publish/spool/frame-files.ts';
import type { LetterBytes } from '../letter-upload.ts';
import type { PendingFrame, Steps } from '../pending-frame.ts';
import { MAX_CHUNK_BYTES } from '../route.ts';
import { FileReading, scratchBuffer } from './file-reading.ts';
import type { FrameDescription, LetterDescription } from './placeholder.ts';

/** Smaller writes cost more system calls, and larger ones more memory for each slow sender. */
const MIN_WRITE_BYTES = 32 * KIB;

export class FileWriter {
  readonly file: FrameFile;
  readonly #frame: PendingFrame;
  readonly #files: FrameFiles;

  constructor(frame: PendingFrame, files: FrameFiles, kind: FrameFileName['kind']) {
    this.file = files.create(frame.context.route.listener.name, kind);
    this.#frame = frame;
    this.#files = files;
  }

  /** Consumes the frame as it arrives. */
  *writeArriving(): Steps<boolean> {
    const frame = this.#frame;
    while (frame.leftBytes > 0) {
      const wantedBytes = Math.min(frame.leftBytes, MIN_WRITE_BYTES, frame.context.route.maxChunkBytes);
      const count = Math.min(frame.bufferedBytes, MAX_CHUNK_BYTES);
      if (count < wantedBytes) yield wantedBytes;
      else if (this.#files.hasRoom && this.#append(frame.reader, count)) frame.takenBytes += count;
      else if (!(yield* this.#waitForRoom())) return false;
    }
    return true;
  }

  /** Writes bytes that are all in memory, and consumes nothing. `bytesOf` is called once the spool has room. */
  *writeCopy(bytesOf: () => LetterBytes): Steps<boolean> {
    while (!this.#files.hasRoom || !this.#appendCopy(bytesOf()))
      if (!(yield* this.#waitForRoom())) return false;
    return true;
  }

  *finish(description: FrameDescription | LetterDescription): Steps<boolean> {
    while (!this.#files.finish(this.file, description)) if (!(yield* this.#waitForRoom())) return false;
    return true;
  }

  /** What has been written, for an upload that takes over. Undefined if that is nothing. */
  handOver(): FileReading | undefined {
    const { route, owner } = this.#frame.context;
    if (this.file.payloadBytes > 0) return new FileReading(this.file, this.#files, route, owner);
    this.discard();
    return undefined;
  }

  /** Deletes the file, unless it is finished. */
  discard(): void {
    if (this.file.state === 'unfinished') this.#files.release(this.file);
  }

  /** Goes on from where an earlier call failed. */
  #appendCopy({ header = new Uint8Array(0), sizeBytes, reader }: LetterBytes): boolean {
    if (!this.#appendRest(new SequenceReader(header), 0, header.length)) return false;
    return this.#appendRest(reader(), header.length, sizeBytes);
  }

  /** The reader's next `sizeBytes` belong at `offset` of the payload. The reader is left where it was. */
  #appendRest(reader: SequenceReader, offset: number, sizeBytes: number): boolean {
    const { consumed } = reader;
    const leftBytes = (): number => Math.max(0, offset + sizeBytes - this.file.payloadBytes);
    reader.advance(sizeBytes - leftBytes());
    while (leftBytes() > 0 && this.#append(reader, Math.min(leftBytes(), MAX_CHUNK_BYTES)));
    reader.rewind(reader.consumed - consumed);
    return leftBytes() === 0;
  }

  /** Consumes the bytes if they could be written. */
  #append(reader: SequenceReader, count: number): boolean {
    const { span, spanOffset } = reader;
    const isContiguous = count <= reader.spanRemaining;
    const bytes = isContiguous ? span.subarray(spanOffset, spanOffset + count) : scratchBuffer(count);
    if (!isContiguous) reader.copyTo(bytes);
    if (!this.#files.append(this.file, bytes)) return false;
    reader.advance(count);
    return true;
  }

  /** Gives false if waiting would not help, and NATS can take the frame directly. */
  *#waitForRoom(): Steps<boolean> {
    const { route, owner } = this.#frame.context;
    if (this.#files.isStuck && route.outbox.isLinkUp) return false;
    this.#files.waitForRoom(owner);
    yield 'nats';
    return true;
  }
}
