// Copies a dead letter's bytes to the bucket of large frames when they are all in memory and do not fit one message.
// It consumes nothing, so the letter can still be written with its first bytes if the bucket fails.
import { SequenceReader } from '@penstock/pipes';
import type { ObjectPointer } from '@penstock/protocol';
import type { Evictable } from './bucket/idle-uploads.ts';
import type { LeaseHolder } from './bucket/upload-lease.ts';
import { type ChunkOwner, ChunkSender } from './chunk-sender.ts';
import type { DeadLetter } from './dead-letter-headers.ts';
import { type Steps, waitFor } from './pending-frame.ts';
import type { Route } from './route.ts';

/** `header`, and then `sizeBytes` from the reader's position. */
export interface LetterBytes {
  readonly header: Uint8Array | undefined;
  readonly sizeBytes: number;
  /** A connection's reader is valid for one step only. */
  reader(): SequenceReader;
}

export class LetterUpload implements LeaseHolder, Evictable {
  readonly isForLetter = true;
  readonly #route: Route;
  readonly #owner: ChunkOwner;
  readonly #chunks: ChunkSender;

  constructor(route: Route, owner: ChunkOwner) {
    this.#route = route;
    this.#owner = owner;
    this.#chunks = new ChunkSender(route, owner, true);
  }

  /** Gives undefined if the bucket is unavailable or full. */
  *store({ idPrefix, sequence }: DeadLetter, bytes: LetterBytes): Steps<ObjectPointer | undefined> {
    const chunks = this.#chunks;
    const { bucket } = this.#route.parts;
    const { header = new Uint8Array(0), sizeBytes } = bytes;
    const reservedBytes = chunks.storedBytes(header.length) + chunks.storedBytes(sizeBytes);
    if (!(yield* waitFor(bucket.reserve(chunks.nuid, reservedBytes, this), this.#owner))) {
      bucket.warnOfCutLetter();
      return undefined;
    }
    yield* chunks.sendCopy(header.length, () => new SequenceReader(header));
    yield* chunks.sendCopy(sizeBytes, bytes.reader);
    if (!chunks.hasFailed) return yield* waitFor(chunks.completeForLetter(idPrefix + sequence), this.#owner);
    yield* this.discard();
    return undefined;
  }

  discard(): Steps {
    return this.#chunks.discard();
  }

  /** It never waits for a sender. */
  idleMs(): number {
    return 0;
  }

  evict(): void {
    this.#chunks.fail();
  }

  leaseLost(): void {
    this.#chunks.fail();
  }
}
