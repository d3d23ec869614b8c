import { Readable } from 'node:stream';
import { badArgument, messageOf, PenstockError } from '../penstock-error.ts';

/** Node streams, web streams, generators and arrays of buffers all fit. */
export type Chunks = AsyncIterable<Uint8Array | string> | Iterable<Uint8Array | string>;

/** Only a function can give the bytes again, for a resend. */
export type StreamSource = Chunks | (() => Chunks | Promise<Chunks>);

/** Resolves once the bytes may be reused: with false if the connection has gone. */
type Write = (bytes: Uint8Array) => Promise<boolean>;

/** A frame whose payload is read from its source while it is written. */
export class StreamedFrame {
  readonly sizeBytes: number;
  header: Buffer = Buffer.alloc(0);
  /** Why it must not be sent, or not sent any further. */
  failure: { readonly error: unknown } | undefined = undefined;
  readonly #source: StreamSource;
  readonly #onProgress: ((sentBytes: number) => void) | undefined;
  #opened: Chunks | undefined = undefined;

  constructor(source: StreamSource, sizeBytes: number, onProgress?: (sentBytes: number) => void) {
    if (!Number.isSafeInteger(sizeBytes) || sizeBytes < 0) {
      throw badArgument(`a stream's size is a whole number of bytes, not ${sizeBytes}`);
    }
    this.sizeBytes = sizeBytes;
    this.#source = source;
    this.#onProgress = onProgress;
    // An error that comes while it waits in the queue would end the process. Reading it throws that error.
    if (source instanceof Readable) source.on('error', () => {});
  }

  /** Whether its only pass over the source has begun. */
  get isSpent(): boolean {
    return this.#opened === this.#source;
  }

  /** Rejects with `source-failed`, and then has not written a whole frame. */
  async writeTo(write: Write): Promise<void> {
    try {
      await this.#pump(write);
    } catch (error) {
      throw new PenstockError('source-failed', `the frame was not sent: ${messageOf(error)}`, error);
    }
  }

  /** Frees a Node stream that is unread, or stalled in mid-read. */
  discard(): void {
    const chunks = this.#opened ?? this.#source;
    if (chunks instanceof Readable) chunks.destroy();
  }

  async #pump(write: Write): Promise<void> {
    const { sizeBytes, header } = this;
    const chunks = typeof this.#source === 'function' ? await this.#source() : this.#source;
    this.#opened = chunks;
    // The last byte waits for the source's end, so that a source that runs on or fails stores nothing.
    let ending: Uint8Array = header;
    let readBytes = 0;
    for await (const chunk of chunks) {
      const bytes = typeof chunk === 'string' ? Buffer.from(chunk) : chunk;
      if (!(bytes instanceof Uint8Array))
        throw new Error('its source gave something other than bytes or text');
      if (bytes.length === 0) continue;
      if (readBytes === 0 && sizeBytes > 0 && !(await write(header))) return;
      readBytes += bytes.length;
      if (readBytes > sizeBytes) throw new Error(`its source has more than the ${sizeBytes} bytes declared`);
      const isLast = readBytes === sizeBytes;
      if (isLast) ending = Uint8Array.from(bytes.subarray(-1));
      if (!(await write(isLast ? bytes.subarray(0, -1) : bytes))) return;
      this.#onProgress?.(readBytes);
    }
    if (readBytes < sizeBytes) {
      throw new Error(`its source ended after ${readBytes} of the ${sizeBytes} bytes declared`);
    }
    await write(ending);
  }
}
