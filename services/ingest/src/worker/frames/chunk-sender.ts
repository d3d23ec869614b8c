// Sends one large frame's chunks to the bucket through the worker's shared chunk outbox.
import { createHash, randomBytes } from 'node:crypto';
import type { SequenceReader } from '@penstock/pipes';
import type { ObjectPointer } from '@penstock/protocol';
import { uniqueObjectName } from '../../nats/bucket-layout.ts';
import { type Envelope, envelopeOf } from '../publish/publish-record.ts';
import type { RecordOwner } from '../publish/record-table.ts';
import type { FrameOwner } from './ack-tracker.ts';
import type { StoredChunks } from './bucket/object-store.ts';
import { type Steps, waitFor } from './pending-frame.ts';
import type { Route } from './route.ts';

/** The most that the server counts for a chunk beside its payload and subject: its header and record framing. */
const CHUNK_OVERHEAD_BYTES = 112;
/** An object's description, and its rewritten copy. */
const DESCRIPTION_BYTES = 2048;
/** A dead letter can do without its object, so its upload fails once NATS has refused a chunk for this long. */
const LETTER_REFUSAL_MS = 10_000;

export type ChunkOwner = Pick<FrameOwner, 'retry' | 'wake'>;

/**
 * One chunk is in flight at a time. Each names the stream sequence of the one before it, so the server refuses
 * a chunk that is doubled or out of place, however long a retry takes.
 */
export class ChunkSender implements RecordOwner {
  readonly nuid: string = randomBytes(16).toString('hex');
  /** Where the first chunks lie in the bucket's stream: enough of them to fill a dead letter. */
  readonly leadingSequences: number[] = [];
  isInFlight = false;
  /** The bucket lost or refused a chunk. */
  hasFailed = false;
  /** NATS did not take the chunk in flight when it was last sent. */
  isRefused = false;
  count = 0;
  sizeBytes = 0;
  readonly #route: Route;
  readonly #owner: ChunkOwner;
  readonly #isForLetter: boolean;
  readonly #envelope: Envelope;
  readonly #hash = createHash('sha256');
  /** A chunk was given up while it was in flight, so NATS may still store it. */
  #hasStrayChunk = false;
  #confirmedBytes = 0;
  #maxChunkBytes = 0;
  #lastSequence = 0;

  constructor(route: Route, owner: ChunkOwner, isForLetter: boolean) {
    this.#isForLetter = isForLetter;
    this.#route = route;
    this.#owner = owner;
    const subject = route.parts.bucket.chunkSubject(this.nuid);
    this.#envelope = envelopeOf(subject, 'Nats-Expected-Last-Subject-Sequence', '', {});
  }

  /** Consumes the next chunk, or gives false and has the owner try again later. */
  send(reader: SequenceReader, chunkBytes: number): boolean {
    const { chunks } = this.#route.parts;
    if (this.isInFlight || !chunks.publish(this.#envelope, this.#lastSequence, reader, chunkBytes, this)) {
      return false;
    }
    reader.rewind(chunkBytes);
    for (let left = chunkBytes; left > 0; ) {
      const count = Math.min(left, reader.spanRemaining);
      this.#hash.update(reader.span.subarray(reader.spanOffset, reader.spanOffset + count));
      reader.advance(count);
      left -= count;
    }
    this.isInFlight = true;
    this.isRefused = false;
    this.count++;
    this.sizeBytes += chunkBytes;
    this.#maxChunkBytes = Math.max(this.#maxChunkBytes, chunkBytes);
    return true;
  }

  /** Sends the reader's next bytes without consuming them, and waits until they are confirmed or one chunk has failed. */
  *sendCopy(sizeBytes: number, readerOf: () => SequenceReader): Steps {
    for (let at = 0; at < sizeBytes && !this.hasFailed; ) {
      const count = Math.min(sizeBytes - at, this.#route.maxChunkBytes);
      const reader = readerOf();
      const start = reader.consumed;
      reader.advance(at);
      const isSent = this.send(reader, count);
      reader.rewind(reader.consumed - start);
      if (isSent) at += count;
      else yield 'nats';
    }
    while (this.isInFlight) yield 'nats';
  }

  /** Takes the chunk in flight out of the outbox, where a refused one would block every other upload. */
  cancel(): void {
    if (!this.isInFlight) return;
    this.#hasStrayChunk = true;
    this.#route.parts.chunks.publisher.cancel(this);
  }

  /** Gives up the upload, and purges its chunks. */
  *discard(): Steps {
    for (this.cancel(); this.isInFlight; this.cancel()) yield 'nats';
    yield* waitFor(this.#route.parts.bucket.discard(this.nuid, this.#hasStrayChunk), this.#owner);
  }

  failed(): void {
    const { count } = this;
    if (this.#isForLetter && !this.isRefused) {
      this.#route.parts.after(LETTER_REFUSAL_MS, (): void => {
        if (this.isInFlight && this.count === count) this.fail();
      });
    }
    this.isRefused = true;
    this.#owner.retry();
  }

  /** Ends the upload as if the bucket had lost a chunk. */
  fail(): void {
    this.hasFailed = true;
    this.cancel();
    this.#owner.retry();
  }

  /** How much of the bucket's limit an object of that size uses. */
  storedBytes(sizeBytes: number): number {
    const overheadBytes = CHUNK_OVERHEAD_BYTES + this.#envelope.subject.length;
    return sizeBytes + Math.ceil(sizeBytes / this.#route.maxChunkBytes) * overheadBytes + DESCRIPTION_BYTES;
  }

  /** Makes the chunks the object of the dead letter with that id. */
  completeForLetter(id: string): Promise<ObjectPointer | undefined> {
    const { parts, deadLetterSubject: subject, objectAgeMs } = this.#route;
    return parts.bucket.complete(uniqueObjectName(id, this.nuid), this.finish(), { subject, objectAgeMs });
  }

  finish(): StoredChunks {
    const { nuid, count } = this;
    const sha256 = this.#hash.digest();
    return { nuid, count, sha256, sizeBytes: this.sizeBytes, maxChunkBytes: this.#maxChunkBytes };
  }

  wake(): void {
    this.#owner.wake();
  }

  confirmed(_sequence: number, _frames: number, receipt: number): void {
    if (receipt <= this.#lastSequence) this.hasFailed = true;
    else if (this.#confirmedBytes < this.#route.maxDeadLetterBytes) this.leadingSequences.push(receipt);
    this.#confirmedBytes = this.sizeBytes;
    this.#lastSequence = receipt;
    this.isInFlight = false;
    this.#owner.retry();
  }
}
