// Everything that one listener's frames need on one worker: the decoder, the subject template, the outboxes and the
// size limits. All of the listener's connections share it.
import { isDeepStrictEqual } from 'node:util';
import type { SequenceReader } from '@penstock/pipes';
import { deadLetterSubject, type Reason } from '@penstock/protocol';
import { type Config, type DecodeConfig, type ListenerConfig, usesSpool } from '../../config/config.ts';
import { formatBytes, KIB } from '../../config/units.ts';
import { createDecoder, type Decoder } from '../../payloads/decoders/decoders.ts';
import { SubjectTemplate } from '../../payloads/subjects/subject-template.ts';
import { Counter, type ListenerCounters } from '../../state/counters.ts';
import type { Limits } from '../../state/stream-limits.ts';
import type { TokenTable } from '../../state/token-table.ts';
import type { LingerMemory } from '../../state/worker-memory.ts';
import type { Batcher } from '../publish/batcher.ts';
import { Linger } from '../publish/batches/linger.ts';
import { CoreBatch } from '../publish/core-batch.ts';
import type { Outbox } from '../publish/outbox.ts';
import { Pack } from '../publish/pack.ts';
import { type Envelope, headerBytes } from '../publish/publish-record.ts';
import type { RecordOwner } from '../publish/record-table.ts';
import type { Bucket } from './bucket/object-store.ts';
import { type DeadLetter, deadLetterEnvelope } from './dead-letter-headers.ts';
import { FifoLock, type Retrier } from './fifo-lock.ts';
import type { SpooledFrames } from './spooled/spooled-frames.ts';

/** Until the server's and the streams' limits are known, only messages that any server takes are accepted. */
const SAFE_MESSAGE_BYTES = KIB;
export const MAX_CHUNK_BYTES = 256 * KIB;
const CHUNK_HEADER_BYTES = 72;
/** A dead letter names the subject in a header, and JetStream limits a message's headers to 64 KiB. */
const MAX_SUBJECT_BYTES = 60 * KIB;

export interface RouteParts {
  readonly outbox: Outbox;
  readonly deadLetters: Outbox;
  readonly chunks: Outbox;
  readonly bucket: Bucket;
  readonly counters: ListenerCounters;
  readonly wholeFrameBytes: number;
  readonly lingerMemory: LingerMemory | undefined;
  after(delayMs: number, job: () => void): void;
  logRejection(reason: Reason, peer: string | undefined): void;
}

export function keepsPayload({ kind }: DecodeConfig): boolean {
  return kind === 'raw' || kind === 'json';
}

export class Route {
  listener: ListenerConfig;
  /** Set exactly when the listener has `tokens` or `tokensFile`. */
  tokens: TokenTable | undefined = undefined;
  readonly parts: RouteParts;
  readonly outbox: Outbox;
  readonly counters: ListenerCounters;
  readonly batcher: Batcher | undefined;
  readonly linger: Linger | undefined;
  /** Set once, if the listener's large frames go through the spool. */
  spooledFrames: SpooledFrames | undefined = undefined;
  decoder: Decoder | undefined;
  template: SubjectTemplate;
  readonly heapLock = new FifoLock();
  readonly isCore: boolean;
  readonly deadLetterSubject: string;
  /** What is stored is the frame's own bytes. */
  keepsPayload = true;
  maxSubjectBytes: number;
  /** The limit for a frame that must be buffered whole: a delimited one, or one that is decoded. */
  maxWholeBytes = 0;
  /** The limit for any frame. */
  maxFrameBytes = 0;
  maxMessageBytes = SAFE_MESSAGE_BYTES;
  maxDeadLetterBytes = SAFE_MESSAGE_BYTES;
  maxChunkBytes = 0;
  objectAgeMs = 0;
  bucketBytes = Infinity;
  /** What the configuration allows. `maxSubjectBytes` is lower while the server is known to allow less. */
  readonly #configuredSubjectBytes: number;
  readonly #takesAssumedLimits: boolean;
  /** The connections that wait to learn NATS's limits. Undefined once those are known. */
  #awaitingLimits: Set<Retrier> | undefined = new Set();

  constructor(listener: ListenerConfig, config: Config, parts: RouteParts) {
    const { nats } = config;
    const { outbox } = parts;
    this.listener = listener;
    this.parts = parts;
    this.outbox = outbox;
    this.counters = parts.counters;
    this.decoder = createDecoder(listener.decode);
    this.template = new SubjectTemplate(listener.subject, listener.name);
    this.isCore = listener.delivery === 'core';
    if (this.isCore) this.batcher = new CoreBatch(outbox);
    else if (listener.pack) this.batcher = new Pack(outbox);
    const { lingerMemory: memory, after } = parts;
    this.linger =
      memory &&
      new Linger({ outbox, memory, listener: listener.name, lingerMs: listener.lingerMs ?? 0, after });
    outbox.linger = this.linger;
    this.#configuredSubjectBytes = Math.min(
      nats.maxControlLineBytes - outbox.controlLineExtraBytes,
      MAX_SUBJECT_BYTES,
      outbox.maxMessageBytes(0) >> 2,
    );
    this.maxSubjectBytes = this.#configuredSubjectBytes;
    this.deadLetterSubject = deadLetterSubject(nats.stream.name, listener.name);
    this.#takesAssumedLimits = usesSpool(config, listener);
    this.reconfigure(listener);
  }

  /** Takes on the settings that a reload may change under open connections. They apply from each one's next frame. */
  reconfigure(listener: ListenerConfig): void {
    const { decode, subject, name, maxFrameBytes } = listener;
    if (!isDeepStrictEqual(decode, this.listener.decode)) this.decoder = createDecoder(decode);
    if (subject !== this.listener.subject) this.template = new SubjectTemplate(subject, name);
    this.listener = listener;
    this.keepsPayload = keepsPayload(decode);
    this.maxWholeBytes = Math.min(maxFrameBytes, this.parts.wholeFrameBytes);
    this.maxFrameBytes = this.decoder === undefined ? maxFrameBytes : this.maxWholeBytes;
  }

  /** Lowers `maxSubjectBytes` to fit a control line of `lineBytes`. Infinity restores the configured limit. */
  limitControlLine(lineBytes: number): void {
    const subjectBytes = Math.max(0, lineBytes - this.outbox.controlLineExtraBytes);
    this.maxSubjectBytes = Math.min(this.#configuredSubjectBytes, subjectBytes);
  }

  setLimits(limits: Limits, streamBytes: number, maxPayloadBytes: number): void {
    if (limits.isAssumed && !this.#takesAssumedLimits) return;
    const { deadLetters, chunks, bucket, wholeFrameBytes } = this.parts;
    const fitting = (outbox: Outbox, subjectBytes: number, limitBytes: number): number =>
      Math.min(
        outbox.maxMessageBytes(subjectBytes + outbox.controlLineExtraBytes),
        limitBytes,
        maxPayloadBytes,
        wholeFrameBytes,
      );
    this.maxMessageBytes = fitting(this.outbox, this.#configuredSubjectBytes, streamBytes);
    if (this.linger !== undefined) this.linger.maxMessageBytes = this.maxMessageBytes;
    this.maxDeadLetterBytes = fitting(deadLetters, this.deadLetterSubject.length, limits.deadLetterBytes);
    const chunkMessageBytes = fitting(chunks, bucket.chunkSubject('').length + KIB, limits.chunkBytes);
    this.maxChunkBytes = Math.max(1, Math.min(MAX_CHUNK_BYTES, chunkMessageBytes - CHUNK_HEADER_BYTES));
    this.objectAgeMs = limits.objectAgeMs;
    this.bucketBytes = limits.bucketBytes;
    for (const waiter of this.#awaitingLimits ?? []) waiter.retry();
    this.#awaitingLimits = undefined;
  }

  /** Whether NATS's limits are known. If not, the waiter is asked to retry once they are. */
  knowsLimits(waiter: Retrier): boolean {
    return this.#awaitingLimits?.add(waiter) === undefined;
  }

  get tooLargeForBucket(): Reason {
    const limit = this.bucketBytes < Infinity ? ` (${formatBytes(this.bucketBytes)})` : '';
    const message = `the frame is too large for the bucket of large frames${limit}; raise the bucket's max_bytes`;
    return { code: 'refused', message };
  }

  /** The reason for a frame over `maxFrameBytes`. */
  tooLarge(sizeBytes: number): Reason {
    const size = Number.isSafeInteger(sizeBytes) ? sizeBytes.toLocaleString('en-US') : 'over 2^53';
    const limit =
      sizeBytes > this.listener.maxFrameBytes
        ? `maxFrameSize (${formatBytes(this.listener.maxFrameBytes)})`
        : `${formatBytes(this.maxWholeBytes)}, the most that is held whole (an eighth of memoryPerWorker)`;
    return { code: 'frame-too-large', message: `frame of ${size} bytes exceeds ${limit}` };
  }

  /**
   * Writes a dead letter with as many of the reader's next `availableBytes` as fit, and leaves the reader where it was.
   * When it returns false, the sender is woken or asked to retry later.
   */
  writeDeadLetter(
    deadLetter: DeadLetter,
    reader: SequenceReader,
    availableBytes: number,
    sender: RecordOwner & Retrier,
  ): boolean {
    const { sequence, object, whole } = deadLetter;
    let envelope = this.#deadLetterEnvelope(deadLetter);
    const roomBytes = (): number => Math.max(0, this.maxDeadLetterBytes - headerBytes(envelope, sequence));
    if (whole === undefined && availableBytes > roomBytes()) {
      if (!this.knowsLimits(sender)) return false;
      envelope = this.#deadLetterEnvelope({ ...deadLetter, isComplete: false });
    }
    const count = Math.min(availableBytes, roomBytes());
    if (!this.parts.deadLetters.publish(envelope, sequence, reader, count, sender)) return false;
    if (object !== undefined || whole !== undefined) this.parts.deadLetters.notePointer();
    reader.rewind(count);
    return true;
  }

  /** Whether a dead letter can name an object. Under a very low limit, its headers have no room for that. */
  get hasLetterObjects(): boolean {
    return !this.isCore && this.maxDeadLetterBytes >= SAFE_MESSAGE_BYTES;
  }

  /** Whether the letter needs an object to keep that many bytes, and can have one. */
  needsLetterObject(letter: DeadLetter, sizeBytes: number): boolean {
    const roomBytes =
      this.maxDeadLetterBytes - headerBytes(this.#deadLetterEnvelope(letter), letter.sequence);
    return this.hasLetterObjects && sizeBytes > Math.max(0, roomBytes);
  }

  /** Counts a frame that was rejected before it reached the outbox. */
  countRejected({ code }: Reason): void {
    this.counters.add(Counter.FramesReceived, 1);
    this.counters.countRejected(code, 1);
  }

  #deadLetterEnvelope(letter: DeadLetter): Envelope {
    const subject = (letter.subject?.length ?? 0) <= this.maxSubjectBytes ? letter.subject : undefined;
    return deadLetterEnvelope({ ...letter, subject }, this.deadLetterSubject, this.maxDeadLetterBytes);
  }
}
