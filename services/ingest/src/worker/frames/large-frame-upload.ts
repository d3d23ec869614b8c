// Stores a frame that is too large for one message: it reserves room in the bucket, sends the frame there in
// chunks as it arrives, and then publishes a pointer to the object in the frame's place. For a rejected frame, that is a dead letter.
import { SequenceReader } from '@penstock/pipes';
import type { Reason } from '@penstock/protocol';
import { uniqueObjectName } from '../../nats/bucket-layout.ts';
import type { Decoded } from '../../payloads/decoders/decoder.ts';
import { Counter } from '../../state/counters.ts';
import { type Envelope, headerBytes } from '../publish/publish-record.ts';
import type { Evictable } from './bucket/idle-uploads.ts';
import { BUCKET_HEADROOM_BYTES, type LeaseHolder } from './bucket/upload-lease.ts';
import { ChunkSender } from './chunk-sender.ts';
import { DeadLetterWriter } from './dead-letter-writer.ts';
import type { PendingFrame, Steps } from './pending-frame.ts';
import type { FileReading } from './spooled/file-reading.ts';

/** A frame of unknown size reserves at most this share of the bucket. */
const UNKNOWN_SIZE_SHARE = 1 / 4;

const CHUNKS_LOST: Reason = {
  code: 'overloaded',
  message:
    'the object store refused or lost a part of a large frame, or the upload took over half of its max age; ' +
    'send the frame again',
};

const EVICTED: Reason = {
  code: 'overloaded',
  message:
    'a large frame stopped arriving while others waited for its room in the bucket; send it without a pause, ' +
    "or raise evictAfter or the bucket's max_bytes",
};

const POINTER_OVERDUE =
  "NATS did not take a large frame's pointer in time, so its object might not outlive it; " +
  "send the frame again, or replay its dead letter before the bucket's max age";

/** A way to take one frame that is too large for a message. One of the three `store` methods is called, once. */
export interface Upload {
  /** Takes the frame as it arrives. */
  store(envelope: Envelope): Steps;
  /** Takes a rejected frame that is too large to buffer as it arrives, and writes a dead letter that names its object. */
  storeRejected(reason: Reason): Steps;
  /** Takes a frame that is buffered whole. `sizeBytes` is its decoded size. */
  storeDecoded(envelope: Envelope, sizeBytes: number, decode: (reader: SequenceReader) => Decoded): Steps;
  /** Gives up the frame, and frees what is stored of it. With a reason, its first bytes become a dead letter. */
  abandon(reason: Reason | undefined): Steps;
}

export class LargeFrameUpload implements Upload, LeaseHolder, Evictable {
  readonly isForLetter: boolean;
  readonly #frame: PendingFrame;
  readonly #subject: string | undefined;
  readonly #chunks: ChunkSender;
  readonly #deadLetters: DeadLetterWriter;
  /** The frame's first bytes, while they are in a file of the spool and not yet in the bucket. */
  #start: FileReading | undefined;
  /** 0 while the bucket holds nothing of this upload. */
  #reservedBytes = 0;
  #countWhenContended = -1;
  #isPointerOverdue = false;

  constructor(frame: PendingFrame, subject: string | undefined, isForLetter: boolean, start?: FileReading) {
    this.#start = start;
    this.isForLetter = isForLetter;
    this.#frame = frame;
    this.#subject = subject;
    this.#chunks = new ChunkSender(frame.context.route, frame.context.owner, isForLetter);
    this.#deadLetters = new DeadLetterWriter(frame);
  }

  *store(envelope: Envelope): Steps {
    if (yield* this.#sendChunks()) yield* this.#publishPointer(envelope);
    else yield* this.#rejectOversized();
  }

  *storeRejected(reason: Reason): Steps {
    const frame = this.#frame;
    const chunks = this.#chunks;
    const { route, owner, envelopes } = frame.context;
    const isSent =
      (this.#start !== undefined || (yield* this.#sendLetterBody())) && (yield* this.#sendChunks());
    while (chunks.isInFlight) yield 'nats';
    if (!isSent || chunks.hasFailed) return yield* this.#reject(reason);
    const leading = yield* this.#readBack();
    const whole = yield* frame.waitFor(chunks.completeForLetter(envelopes.idPrefix + frame.sequence));
    this.#reservedBytes = 0;
    yield* this.#deadLetters.write(reason, this.#subject, leading, whole);
    route.heapLock.leave(owner);
    yield* this.#deadLetters.skipRest(reason);
  }

  /** The frame stays in the pipe, and only one decoded frame for each listener is on the heap. */
  *storeDecoded(envelope: Envelope, sizeBytes: number, decode: (reader: SequenceReader) => Decoded): Steps {
    const chunks = this.#chunks;
    const { route, owner } = this.#frame.context;
    // The room comes first. An upload that holds room may need the turnstile before it can give the room back.
    if (!this.#canFit(sizeBytes) || !(yield* this.#reserve(sizeBytes))) return yield* this.#rejectOversized();
    while (!route.heapLock.enter(owner)) yield 'nats';
    const payload = new SequenceReader(Buffer.from(decode(this.#frame.reader).payload));
    while (payload.remaining > 0) {
      if (chunks.hasFailed) yield CHUNKS_LOST;
      else if (!chunks.send(payload, Math.min(payload.remaining, route.maxChunkBytes))) yield 'nats';
    }
    route.heapLock.leave(owner);
    yield* this.#publishPointer(envelope);
  }

  *abandon(reason: Reason | undefined): Steps {
    const frame = this.#frame;
    const chunks = this.#chunks;
    const { route, owner } = frame.context;
    while (chunks.isInFlight) {
      // A chunk that the dead letter needs is waited for, unless NATS refuses it.
      if (reason === undefined || chunks.isRefused) chunks.cancel();
      yield 'nats';
    }
    if (reason !== undefined && !frame.isRejected) {
      const leading = frame.takenBytes > 0 ? yield* this.#readBack() : undefined;
      yield* this.#deadLetters.write(reason, this.#subject, leading);
    }
    route.heapLock.leave(owner);
    this.#releaseStart();
    if (this.#reservedBytes > 0) yield* chunks.discard();
    this.#reservedBytes = 0;
  }

  idleMs(nowMs: number): number {
    return this.#frame.context.owner.idleMs(nowMs);
  }

  evict(): void {
    this.#frame.context.owner.evict(EVICTED);
  }

  leaseLost(): void {
    this.#chunks.fail();
  }

  /**
   * Only a frame of unknown size can outgrow its reservation. If it is stuck from one renewal to the next, it
   * gives way, or such uploads could wait for each other for ever.
   */
  roomContended(): void {
    const { count, isInFlight, sizeBytes } = this.#chunks;
    if (this.#chunks.storedBytes(sizeBytes) <= this.#reservedBytes) return;
    if (isInFlight && count === this.#countWhenContended) this.#chunks.fail();
    this.#countWhenContended = count;
  }

  /** The pointer becomes a dead letter, so that no sender is told that a frame is stored whose object has expired. */
  #withdrawPointer(): void {
    this.#isPointerOverdue = true;
    const { route, ackTracker } = this.#frame.context;
    route.outbox.publisher.cancel(ackTracker, this.#frame.sequence, POINTER_OVERDUE);
  }

  #canFit(sizeBytes: number): boolean {
    return (
      this.#chunks.storedBytes(sizeBytes) + BUCKET_HEADROOM_BYTES <= this.#frame.context.route.bucketBytes
    );
  }

  *#reserve(sizeBytes: number): Steps<boolean> {
    const { maxFrameBytes, bucketBytes, parts } = this.#frame.context.route;
    const guessBytes = Math.min(maxFrameBytes, Math.floor(bucketBytes * UNKNOWN_SIZE_SHARE));
    this.#reservedBytes = this.#chunks.storedBytes(sizeBytes < Infinity ? sizeBytes : guessBytes);
    const isGranted = yield* this.#frame.waitFor(
      parts.bucket.reserve(this.#chunks.nuid, this.#reservedBytes, this),
    );
    if (!isGranted && this.isForLetter) parts.bucket.warnOfCutLetter();
    return isGranted;
  }

  /** The bytes for a letter's body leave the pipe only once the bucket has them, so no failure can lose them. */
  *#sendLetterBody(): Steps<boolean> {
    const frame = this.#frame;
    const leadingBytes = Math.min(frame.leftBytes, frame.context.route.maxDeadLetterBytes);
    while (frame.reader.remaining < leadingBytes) yield leadingBytes;
    if (!(yield* this.#reserve(frame.sizeBytes))) return false;
    yield* this.#chunks.sendCopy(leadingBytes, () => frame.reader);
    if (this.#chunks.hasFailed) return false;
    frame.reader.advance(leadingBytes);
    frame.takenBytes = leadingBytes;
    return true;
  }

  *#sendStart(start: FileReading): Steps<boolean> {
    const { sizeBytes, takenBytes } = this.#frame;
    if (!this.#canFit(sizeBytes < Infinity ? sizeBytes : takenBytes) || !(yield* this.#reserve(sizeBytes)))
      return false;
    if (!(yield* start.sendTo(this.#chunks))) this.#chunks.fail();
    if (!this.#chunks.hasFailed) this.#releaseStart();
    return true;
  }

  #releaseStart(): void {
    this.#start?.release();
    this.#start = undefined;
  }

  /** Gives false if the bucket cannot take the frame. */
  *#sendChunks(): Steps<boolean> {
    const frame = this.#frame;
    const chunks = this.#chunks;
    const { route } = frame.context;
    if (this.#start !== undefined && !(yield* this.#sendStart(this.#start))) return false;
    while (frame.leftBytes > 0) {
      const chunkBytes = Math.min(frame.leftBytes, route.maxChunkBytes);
      const knownBytes =
        frame.sizeBytes < Infinity ? frame.sizeBytes : frame.takenBytes + frame.bufferedBytes;
      if (!this.#canFit(knownBytes) || (chunks.hasFailed && this.isForLetter)) return false;
      if (chunks.hasFailed) yield CHUNKS_LOST;
      else if (frame.reader.remaining < chunkBytes) yield chunkBytes;
      else if (this.#reservedBytes === 0) {
        if (!(yield* this.#reserve(frame.sizeBytes))) return false;
      } else if (chunks.send(frame.reader, chunkBytes)) frame.takenBytes += chunkBytes;
      else yield 'nats';
    }
    return true;
  }

  #rejectOversized(): Steps {
    return this.#reject(this.#frame.context.route.tooLargeForBucket);
  }

  /** Gives up the upload, and leaves a dead letter with the frame's first bytes. */
  *#reject(reason: Reason): Steps {
    if (this.#frame.takenBytes === 0) {
      yield* this.abandon(undefined);
      return yield* this.#deadLetters.reject(reason, this.#subject);
    }
    yield* this.abandon(reason);
    yield* this.#deadLetters.skipRest(reason);
  }

  *#publishPointer(frameEnvelope: Envelope): Steps {
    const frame = this.#frame;
    const chunks = this.#chunks;
    const { sequence } = frame;
    const { route, envelopes } = frame.context;
    const { bucket } = route.parts;
    // An empty frame comes here when its headers alone exceed the stream's limit.
    if (this.#reservedBytes === 0 && !(yield* this.#reserve(0))) return yield* this.#rejectOversized();
    while (chunks.isInFlight) yield 'nats';
    while (chunks.hasFailed) yield CHUNKS_LOST;
    const name = uniqueObjectName(envelopes.idPrefix + sequence, chunks.nuid);
    const pointer = yield* frame.waitFor(
      bucket.complete(name, chunks.finish(), {
        subject: Buffer.from(frameEnvelope.subject, 'latin1').toString(),
        objectAgeMs: route.objectAgeMs,
        overdue: (): void => this.#withdrawPointer(),
      }),
    );
    while (pointer === undefined) yield CHUNKS_LOST;
    const envelope = envelopes.pointerEnvelope(frameEnvelope, `${pointer.bucket}/${name}`);
    const body = new SequenceReader(Buffer.from(JSON.stringify(pointer)));
    if (headerBytes(envelope, sequence) + body.length > route.maxMessageBytes) {
      const message = `the stream's limit on a message leaves no room for a pointer to ${name}; raise it`;
      const reason: Reason = { code: 'refused', message };
      yield* this.abandon(reason);
      bucket.remove(name);
      return yield* this.#deadLetters.skipRest(reason);
    }
    while (!frame.context.publishAlone(envelope, sequence, body, body.length)) yield 'nats';
    route.outbox.notePointer();
    frame.skipBuffered();
    frame.countAccepted();
    route.counters.add(Counter.LargeFramesStored, 1);
    if (this.#isPointerOverdue) this.#withdrawPointer();
  }

  /** Fetches the frame's first bytes, which have already left the pipe for the bucket or the spool. */
  *#readBack(): Steps<Buffer> {
    const frame = this.#frame;
    const { route, owner } = frame.context;
    while (!route.heapLock.enter(owner)) yield 'nats';
    if (this.#start !== undefined) return frame.withBuffered(this.#start.leadingBytes());
    const pieces: Uint8Array[] = [];
    for (const sequence of this.#chunks.leadingSequences) {
      const chunk = yield* frame.waitFor(route.parts.bucket.readChunk(sequence));
      if (chunk === undefined) break;
      pieces.push(chunk);
    }
    return frame.withBuffered(Buffer.concat(pieces));
  }
}
