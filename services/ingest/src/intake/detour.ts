import { SequenceReader } from '@penstock/pipes';
import { type ObjectPointer, objectName, type Reason } from '@penstock/protocol';
import type { Decoded } from '../decoders/decoder.ts';
import { Counter } from '../memory/counters.ts';
import { type Envelope, headerBytes } from '../outbox/publish-record.ts';
import type { AddressBook } from './address-book.ts';
import type { Route } from './route.ts';
import type { FrameOwner, Settlement } from './settlement.ts';
import { Upload } from './upload.ts';

/** What a step waits for: that many bytes at hand, or NATS. A reason ends the connection. */
export type Wait = number | 'nats' | Reason;
export type Steps<Result = void> = Generator<Wait, Result, void>;

const CHUNKS_LOST: Reason = {
  code: 'overloaded',
  message: 'the object store lost or refused a part of a large frame; send the frame again',
};

export interface DetourContext {
  readonly route: Route;
  readonly owner: FrameOwner;
  readonly addresses: AddressBook;
  readonly settlement: Settlement;
}

/** The ways of one frame that cannot simply become a message. Each takes many reads, so each is a generator. */
export class Detour {
  /** The caller sets these two before each step. The size is Infinity until it is known. */
  reader: SequenceReader;
  sizeBytes: number;
  takenBytes = 0;
  readonly #context: DetourContext;
  readonly #sequence: number;
  #upload: Upload | undefined = undefined;
  #isRejected = false;

  constructor(context: DetourContext, reader: SequenceReader, sequence: number, sizeBytes: number) {
    this.#context = context;
    this.reader = reader;
    this.#sequence = sequence;
    this.sizeBytes = sizeBytes;
  }

  /** Writes the frame's dead letter, and skips its bytes. */
  *reject(reason: Reason, subject: string | undefined): Steps {
    const { route, owner, settlement, addresses } = this.#context;
    const wantedBytes = (): number => (route.isCore ? 0 : Math.min(this.#leftBytes, route.maxLetterBytes));
    // A length over the limit is answered at once, so its letter makes do with what is there.
    const mayWait = (): boolean => reason.code !== 'frame-too-large' || owner.hasMoreAtHand;
    while (this.reader.remaining < wantedBytes() && mayWait()) yield wantedBytes();
    yield* this.#writeLetter(reason, subject, undefined);
    route.parts.logRejection(reason, addresses.origin.peer);
    for (this.#skip(); this.#leftBytes > 0; this.#skip()) yield 1;
    settlement.skipped(this.#sequence);
  }

  /** Streams the frame into the bucket as it arrives. */
  *store(envelope: Envelope): Steps {
    const { route, owner } = this.#context;
    const upload = new Upload(route, owner);
    this.#upload = upload;
    while (this.#leftBytes > 0) {
      const chunkBytes = Math.min(this.#leftBytes, route.maxChunkBytes);
      if (upload.hasFailed) yield CHUNKS_LOST;
      else if (this.reader.remaining < chunkBytes) yield chunkBytes;
      else if (upload.send(this.reader, chunkBytes)) this.takenBytes += chunkBytes;
      else yield 'nats';
    }
    yield* this.#point(upload, envelope);
  }

  /** The frame stays in the pipe meanwhile, and only one listener's worth of decoded bytes is on the heap. */
  *storeDecoded(envelope: Envelope, decode: (reader: SequenceReader) => Decoded): Steps {
    const { route, owner } = this.#context;
    while (!route.turnstile.enter(owner)) yield 'nats';
    const payload = new SequenceReader(Buffer.from(decode(this.reader).payload));
    const upload = new Upload(route, owner);
    this.#upload = upload;
    while (payload.remaining > 0) {
      if (upload.hasFailed) yield CHUNKS_LOST;
      else if (!upload.send(payload, Math.min(payload.remaining, route.maxChunkBytes))) yield 'nats';
    }
    route.turnstile.leave(owner);
    yield* this.#point(upload, envelope);
  }

  /** The rest of the frame will never come. With a reason, what there is of it becomes a dead letter. */
  *abandon(reason: Reason | undefined): Steps {
    const { route, owner, addresses } = this.#context;
    const upload = this.#upload;
    while (upload?.isInFlight) yield 'nats';
    if (reason !== undefined && !this.#isRejected) {
      const leading = upload !== undefined && this.takenBytes > 0 ? yield* this.#readBack(upload) : undefined;
      yield* this.#writeLetter(reason, addresses.knownSubject, leading);
    }
    route.turnstile.leave(owner);
    if (upload !== undefined && upload.count > 0) yield* this.#await(route.parts.bucket.discard(upload.nuid));
  }

  get #leftBytes(): number {
    return this.sizeBytes - this.takenBytes;
  }

  get #bytesAtHand(): number {
    return Math.min(this.#leftBytes, this.reader.remaining);
  }

  #skip(): void {
    const count = this.#bytesAtHand;
    this.reader.advance(count);
    this.takenBytes += count;
  }

  *#point(upload: Upload, frameEnvelope: Envelope): Steps {
    const { route, addresses, settlement } = this.#context;
    while (upload.isInFlight) yield 'nats';
    while (upload.hasFailed) yield CHUNKS_LOST;
    const name = objectName(addresses.idPrefix + this.#sequence);
    const pointer: ObjectPointer = yield* this.#await(
      route.parts.bucket.complete(name, upload.finish(), route.objectAgeMs),
    );
    const envelope = addresses.pointerEnvelope(frameEnvelope, `${pointer.bucket}/${pointer.name}`);
    const body = new SequenceReader(Buffer.from(JSON.stringify(pointer)));
    if (headerBytes(envelope, this.#sequence) + body.length > route.maxMessageBytes) {
      const message = `the stream's limit on a message leaves no room for a pointer to ${pointer.name}; raise it`;
      return yield* this.reject({ code: 'refused', message }, envelope.subject);
    }
    route.gatherer?.close();
    while (!route.outbox.publish(envelope, this.#sequence, body, body.length, settlement)) yield 'nats';
    this.#skip();
    settlement.accepted(this.#sequence);
    route.counters.add(Counter.FramesReceived, 1);
    route.counters.add(Counter.LargeFramesStored, 1);
  }

  /** The frame's first bytes, which have left for the bucket already. */
  *#readBack({ leadingSequences, count }: Upload): Steps<Buffer> {
    const { route, owner } = this.#context;
    while (!route.turnstile.enter(owner)) yield 'nats';
    const pieces: Uint8Array[] = [];
    for (const sequence of leadingSequences) {
      const chunk = yield* this.#await(route.parts.bucket.readChunk(sequence));
      if (chunk === undefined) break;
      pieces.push(chunk);
    }
    const rest = Buffer.allocUnsafe(pieces.length === count ? this.#bytesAtHand : 0);
    this.reader.copyTo(rest);
    return Buffer.concat([...pieces, rest]);
  }

  /** The letter holds `leading`, or else the bytes at hand. Core delivery has no letters. */
  *#writeLetter(reason: Reason, subject: string | undefined, leading: Buffer | undefined): Steps {
    const { route, owner, addresses, settlement } = this.#context;
    const sequence = this.#sequence;
    const confirmed = (): void => settlement.rejected(sequence, reason);
    const sender = { wake: (): void => owner.wake(), retry: (): void => owner.retry(), confirmed };
    const write = (): boolean => {
      const sizeBytes = this.sizeBytes < Infinity ? this.sizeBytes : this.takenBytes + this.#bytesAtHand;
      const { idPrefix, origin } = addresses;
      const letter = { idPrefix, sequence, peer: origin.peer, subject, sizeBytes, reason };
      if (leading === undefined) return route.writeLetter(letter, this.reader, this.#bytesAtHand, sender);
      return route.writeLetter(letter, new SequenceReader(leading), leading.length, sender);
    };
    if (route.isCore) confirmed();
    else {
      while (!settlement.mayOpenLetter || !write()) yield 'nats';
      settlement.letterWritten(sequence);
    }
    this.#isRejected = true;
    route.countRejected(reason);
  }

  *#await<T>(promise: Promise<T>): Steps<T> {
    const results: T[] = [];
    void promise.then((result: T): void => {
      results.push(result);
      this.#context.owner.retry();
    });
    while (results.length === 0) yield 'nats';
    return results[0] as T;
  }
}
