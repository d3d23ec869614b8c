// Where a session puts its frames. Each frame is decoded, given its subject, and written to the outbox as a message or
// as part of a pack. One that is too large for a message becomes an upload, and a bad one a dead letter.
import { SequenceReader } from '@penstock/pipes';
import type { Reason } from '@penstock/protocol';
import type { Decoded, Decoder, Undecodable } from '../../payloads/decoders/decoder.ts';
import { Counter } from '../../state/counters.ts';
import type { Batcher } from '../publish/batcher.ts';
import type { Linger, LingerSender } from '../publish/batches/linger.ts';
import { type Envelope, headerBytes, mostHeaderBytes } from '../publish/publish-record.ts';
import { AckTracker, type FrameOwner } from './ack-tracker.ts';
import { DeadLetterWriter } from './dead-letter-writer.ts';
import { EnvelopeBuilder, type FrameSource } from './envelope-builder.ts';
import { LargeFrameUpload, type Upload } from './large-frame-upload.ts';
import { PendingFrame, type Steps, type WireFrame } from './pending-frame.ts';
import type { Route } from './route.ts';
import { SpoolingUpload } from './spooled/spooling-upload.ts';

const decodedReader = new SequenceReader();

export class FrameSink {
  readonly route: Route;
  readonly owner: FrameOwner;
  readonly envelopes: EnvelopeBuilder;
  readonly ackTracker: AckTracker;
  /** Why `take` last returned false: it needs more of the frame, it waits for NATS, or the connection must end. */
  stop: 'frame' | 'nats' | Reason = 'frame';
  /** When `stop` is `frame`: how many bytes must be buffered before `take` can go on. */
  neededBytes = 0;
  #pending: PendingFrame | undefined = undefined;
  #upload: Upload | undefined = undefined;
  #steps: Steps | undefined = undefined;
  #isAbandoning = false;
  #lingerSender: LingerSender | undefined = undefined;

  constructor(route: Route, source: FrameSource, owner: FrameOwner) {
    this.route = route;
    this.owner = owner;
    this.envelopes = new EnvelopeBuilder(route, source);
    this.ackTracker = new AckTracker(owner);
  }

  /** How much of the unfinished frame's payload is consumed already. */
  get takenBytes(): number {
    return this.#pending?.takenBytes ?? 0;
  }

  /**
   * Consumes what it can of a payload, and returns whether that was all of it. If not, call it again for the same
   * frame. `sizeBytes` may be Infinity while the size is unknown, and the caller must then enforce
   * `route.maxFrameBytes` itself.
   */
  take(reader: SequenceReader, sequence: number, sizeBytes: number): boolean {
    const { route } = this;
    if (this.#pending !== undefined) return this.#step(reader, sizeBytes);
    if (sizeBytes > route.maxFrameBytes && sizeBytes < Infinity) {
      return this.#reject(
        reader,
        sequence,
        sizeBytes,
        route.tooLarge(sizeBytes),
        this.envelopes.knownSubject,
      );
    }
    if (route.decoder !== undefined) return this.#takeDecoded(route.decoder, reader, sequence, sizeBytes);
    const envelope = this.envelopes.envelope(undefined);
    if (!this.#fits(envelope, sequence, sizeBytes))
      return this.#takeUnfit(envelope, reader, sequence, sizeBytes);
    if (reader.remaining < sizeBytes) return this.#want(sizeBytes);
    return this.#publish(envelope, sequence, reader, sizeBytes);
  }

  /** Like `take`, for a payload that its protocol has found fault with. It becomes a dead letter. */
  reject(
    reader: SequenceReader,
    sequence: number,
    sizeBytes: number,
    reason: Reason,
    wire?: WireFrame,
  ): boolean {
    if (this.#pending !== undefined) return this.#step(reader, sizeBytes);
    return this.#start(reader, sequence, sizeBytes, (frame: PendingFrame): Steps => {
      frame.wire = wire;
      return new DeadLetterWriter(frame).reject(reason, this.envelopes.knownSubject);
    });
  }

  /**
   * Gives up an unfinished frame. With a `reason`, its first bytes become a dead letter. Call it until it returns true.
   * It consumes nothing.
   */
  abandon(
    reader: SequenceReader,
    sequence: number,
    sizeBytes: number,
    reason: Reason | undefined,
    wire?: WireFrame,
  ): boolean {
    if (!this.#isAbandoning) {
      this.#isAbandoning = true;
      this.#pending ??= new PendingFrame(this, reader, sequence, sizeBytes);
      this.#pending.wire = wire;
      this.#steps = this.#giveUp(this.#pending, reason);
    }
    return this.#pending === undefined || this.#step(reader, sizeBytes);
  }

  /** Writes the dead letter of a frame that the caller goes on to skip. Call it until it returns true. It consumes nothing. */
  writeFault(
    reader: SequenceReader,
    sequence: number,
    sizeBytes: number,
    reason: Reason,
    wire: WireFrame,
  ): boolean {
    if (this.#pending !== undefined) return this.#step(reader, this.#pending.sizeBytes);
    return this.#start(reader, sequence, sizeBytes, (frame: PendingFrame): Steps => {
      frame.wire = wire;
      return this.#abandonSteps(frame, reason);
    });
  }

  /** Writes a message of its own, behind whatever this sink has in a pack or a batch. Gives false if it must wait. */
  publishAlone(envelope: Envelope, sequence: number, reader: SequenceReader, sizeBytes: number): boolean {
    const { batcher, linger, outbox } = this.route;
    batcher?.close();
    if (linger?.makeWay(envelope.subject, this.#lingerSender ?? this.#createLingerSender()) === false)
      return false;
    return outbox.publish(envelope, sequence, reader, sizeBytes, this.ackTracker);
  }

  *#giveUp(frame: PendingFrame, reason: Reason | undefined): Steps {
    frame.letterFile?.discard();
    if (frame.letterUpload !== undefined) yield* frame.letterUpload.discard();
    yield* this.#upload?.abandon(reason) ?? this.#abandonSteps(frame, reason);
  }

  *#abandonSteps(frame: PendingFrame, reason: Reason | undefined): Steps {
    if (reason === undefined || frame.isRejected) return;
    yield* new DeadLetterWriter(frame).write(reason, this.envelopes.knownSubject, undefined);
  }

  #fits(envelope: Envelope, sequence: number, payloadBytes: number): boolean {
    const { route } = this;
    if (envelope.subject.length > route.maxSubjectBytes) return false;
    const roomBytes = route.maxMessageBytes - payloadBytes;
    if (route.isCore) return roomBytes >= 0;
    return mostHeaderBytes(envelope) <= roomBytes || headerBytes(envelope, sequence) <= roomBytes;
  }

  #publish(envelope: Envelope, sequence: number, reader: SequenceReader, payloadBytes: number): boolean {
    const { route, ackTracker } = this;
    const { batcher, linger } = route;
    let isAccepted: boolean;
    if (linger !== undefined) isAccepted = this.#linger(linger, envelope, sequence, reader, payloadBytes);
    else if (batcher === undefined || this.envelopes.source.isUnpacked)
      isAccepted = route.outbox.publish(envelope, sequence, reader, payloadBytes, ackTracker);
    else
      isAccepted =
        batcher.extend(envelope, sequence, reader, payloadBytes) ||
        this.#startBatch(batcher, envelope, sequence, reader, payloadBytes);
    if (!isAccepted) return this.#waitForNats();
    ackTracker.accepted(sequence);
    route.counters.add(Counter.FramesReceived, 1);
    return true;
  }

  #linger(
    linger: Linger,
    envelope: Envelope,
    sequence: number,
    reader: SequenceReader,
    sizeBytes: number,
  ): boolean {
    const sender = this.#lingerSender ?? this.#createLingerSender();
    if (!this.envelopes.source.isUnpacked && linger.suits(envelope.subject, sender, sizeBytes))
      return linger.add(envelope.subject, sender, sequence, reader, sizeBytes);
    return this.publishAlone(envelope, sequence, reader, sizeBytes);
  }

  #createLingerSender(): LingerSender {
    this.#lingerSender = { owner: this.ackTracker, text: this.envelopes.batchSender, round: 0, index: 0 };
    return this.#lingerSender;
  }

  #startBatch(
    batcher: Batcher,
    envelope: Envelope,
    sequence: number,
    reader: SequenceReader,
    sizeBytes: number,
  ): boolean {
    const { route, ackTracker } = this;
    batcher.close();
    if (!batcher.suits(envelope, sequence, sizeBytes, route.maxMessageBytes)) {
      return route.outbox.publish(envelope, sequence, reader, sizeBytes, ackTracker);
    }
    return (
      batcher.open(envelope, sequence, sizeBytes, route.maxMessageBytes, ackTracker) &&
      batcher.extend(envelope, sequence, reader, sizeBytes)
    );
  }

  /** A frame that has to wait for the outbox is decoded again later, since the budget covers only its raw bytes. */
  #takeDecoded(decoder: Decoder, reader: SequenceReader, sequence: number, sizeBytes: number): boolean {
    const { route, envelopes } = this;
    if (reader.remaining < sizeBytes) return this.#want(Math.min(sizeBytes, route.maxFrameBytes + 1));
    const decoded = decodeNext(decoder, reader, sizeBytes);
    if ('problem' in decoded) {
      const reason: Reason = { code: 'undecodable', message: `frame ${decoded.problem}` };
      return this.#reject(reader, sequence, sizeBytes, reason, envelopes.knownSubject);
    }
    const envelope = envelopes.envelope(decoded);
    const payloadBytes = decoded.payload.length;
    if (!this.#fits(envelope, sequence, payloadBytes)) {
      const decode = (later: SequenceReader): Decoded => decodeNext(decoder, later, sizeBytes) as Decoded;
      return this.#uploadOrReject(envelope, reader, sequence, sizeBytes, (upload: Upload) =>
        upload.storeDecoded(envelope, payloadBytes, decode),
      );
    }
    // JSON with no byte-order mark is forwarded as it came, and the connection's own reader has the faster copy.
    if (route.keepsPayload && payloadBytes === sizeBytes)
      return this.#publish(envelope, sequence, reader, sizeBytes);
    decodedReader.reset(decoded.payload);
    if (!this.#publish(envelope, sequence, decodedReader, payloadBytes)) return false;
    reader.advance(sizeBytes);
    return true;
  }

  #takeUnfit(envelope: Envelope, reader: SequenceReader, sequence: number, sizeBytes: number): boolean {
    if (sizeBytes === Infinity && this.#fits(envelope, sequence, reader.remaining)) {
      return this.#want(this.route.maxMessageBytes + 1);
    }
    return this.#uploadOrReject(envelope, reader, sequence, sizeBytes, (upload: Upload) =>
      upload.store(envelope),
    );
  }

  #uploadOrReject(
    envelope: Envelope,
    reader: SequenceReader,
    sequence: number,
    sizeBytes: number,
    store: (upload: Upload) => Steps,
  ): boolean {
    const { subject } = envelope;
    const { route } = this;
    if (subject.length > route.maxSubjectBytes) {
      const message = `the frame's subject is over the ${route.maxSubjectBytes} bytes that NATS allows; shorten its key or fields`;
      return this.#reject(reader, sequence, sizeBytes, { code: 'refused', message }, subject);
    }
    if (!route.knowsLimits(this.owner)) return this.#waitForNats();
    if (!route.isCore) {
      return this.#start(
        reader,
        sequence,
        sizeBytes,
        (frame: PendingFrame): Steps => store(this.#beginUpload(frame, subject, false)),
      );
    }
    const message =
      `the frame is larger than one NATS message (${route.maxMessageBytes} bytes), and delivery: core has no ` +
      "object store; use delivery: jetstream, or raise the server's max_payload";
    return this.#reject(reader, sequence, sizeBytes, { code: 'refused', message }, subject);
  }

  #reject(
    reader: SequenceReader,
    sequence: number,
    sizeBytes: number,
    reason: Reason,
    subject?: string,
  ): boolean {
    const { route } = this;
    const isAllowed = sizeBytes <= route.listener.maxFrameBytes || sizeBytes === Infinity;
    const isStreamed = isAllowed && sizeBytes > route.maxWholeBytes && route.hasLetterObjects;
    if (isStreamed && sizeBytes === Infinity && reader.remaining <= route.maxDeadLetterBytes)
      return this.#want(route.maxDeadLetterBytes + 1);
    if (isStreamed && !route.knowsLimits(this.owner)) return this.#waitForNats();
    return this.#start(reader, sequence, sizeBytes, (frame: PendingFrame): Steps => {
      if (!isStreamed) return new DeadLetterWriter(frame).reject(reason, subject);
      return this.#beginUpload(frame, subject, true).storeRejected(reason);
    });
  }

  #beginUpload(frame: PendingFrame, subject: string | undefined, isForLetter: boolean): Upload {
    const { spooledFrames } = this.route;
    this.#upload =
      spooledFrames === undefined
        ? new LargeFrameUpload(frame, subject, isForLetter)
        : new SpoolingUpload(frame, spooledFrames, subject, isForLetter);
    return this.#upload;
  }

  #start(
    reader: SequenceReader,
    sequence: number,
    sizeBytes: number,
    stepsOf: (frame: PendingFrame) => Steps,
  ): boolean {
    this.#pending = new PendingFrame(this, reader, sequence, sizeBytes);
    this.#steps = stepsOf(this.#pending);
    return this.#step(reader, sizeBytes);
  }

  #step(reader: SequenceReader, sizeBytes: number): boolean {
    const frame = this.#pending as PendingFrame;
    frame.reader = reader;
    frame.sizeBytes = sizeBytes;
    const step = (this.#steps as Steps).next();
    if (step.done) {
      this.#pending = undefined;
      this.#upload = undefined;
      this.#steps = undefined;
      return true;
    }
    if (typeof step.value === 'number') return this.#want(step.value);
    this.stop = step.value;
    return false;
  }

  #want(neededBytes: number): false {
    this.stop = 'frame';
    this.neededBytes = neededBytes;
    return false;
  }

  #waitForNats(): false {
    this.stop = 'nats';
    return false;
  }
}

function decodeNext(decoder: Decoder, reader: SequenceReader, sizeBytes: number): Decoded | Undecodable {
  const { span, spanOffset } = reader;
  if (sizeBytes <= reader.spanRemaining)
    return decoder.decode(span.subarray(spanOffset, spanOffset + sizeBytes));
  const frame = Buffer.allocUnsafe(sizeBytes);
  reader.copyTo(frame);
  return decoder.decode(frame);
}
