// Takes a large frame on a listener that has a spool. The frame is written to a file as it arrives, and is accepted once
// the file is finished, whether or not NATS is there. If the spool cannot hold it, a direct upload takes over.
import { SequenceReader } from '@penstock/pipes';
import type { Reason } from '@penstock/protocol';
import type { Decoded } from '../../../payloads/decoders/decoder.ts';
import { type Envelope, mostHeaderBytes } from '../../publish/publish-record.ts';
import { DeadLetterWriter } from '../dead-letter-writer.ts';
import { LargeFrameUpload, type Upload } from '../large-frame-upload.ts';
import type { LetterBytes } from '../letter-upload.ts';
import { type PendingFrame, type Steps, sleep } from '../pending-frame.ts';
import { type FileReading, leadingBytes } from './file-reading.ts';
import { FileWriter } from './file-writer.ts';
import { type FrameDescription, placeholderEnvelope } from './placeholder.ts';
import type { SpooledFrames } from './spooled-frames.ts';

/** About what a pointer needs beside the frame's own headers. */
const POINTER_BYTES = 512;
const POLL_MS = 200;

export class SpoolingUpload implements Upload {
  readonly #frame: PendingFrame;
  readonly #frames: SpooledFrames;
  readonly #subject: string | undefined;
  readonly #isForLetter: boolean;
  readonly #writer: FileWriter;
  #direct: LargeFrameUpload | undefined = undefined;
  /** What is left to do for a finished file. Even a connection that is given up does that. */
  #lastSteps: Steps | undefined = undefined;

  constructor(frame: PendingFrame, frames: SpooledFrames, subject: string | undefined, isForLetter: boolean) {
    this.#frame = frame;
    this.#frames = frames;
    this.#subject = subject;
    this.#isForLetter = isForLetter;
    this.#writer = new FileWriter(frame, frames.spool.frameFiles, isForLetter ? 'letter' : 'frame');
  }

  *store(envelope: Envelope): Steps {
    const writer = this.#writer;
    const description = this.#describe(envelope);
    yield* this.#waitForAdmission();
    const suits = this.#hasRoomForPointer(envelope) && this.#fits(this.#frame.sizeBytes);
    if (suits && (yield* writer.writeArriving()) && (yield* this.#finish(description)))
      yield* this.#accept(description);
    else yield* this.#goDirect(writer.handOver()).store(envelope);
  }

  *storeDecoded(envelope: Envelope, sizeBytes: number, decode: (reader: SequenceReader) => Decoded): Steps {
    const frame = this.#frame;
    const writer = this.#writer;
    const description = this.#describe(envelope);
    const decoded = (): LetterBytes => ({
      header: undefined,
      sizeBytes,
      reader: () => new SequenceReader(decode(frame.reader).payload),
    });
    yield* this.#waitForAdmission();
    const suits = this.#hasRoomForPointer(envelope) && this.#fits(sizeBytes);
    if (suits && (yield* writer.writeCopy(decoded)) && (yield* this.#finish(description))) {
      frame.skipBuffered();
      return yield* this.#accept(description);
    }
    writer.discard();
    yield* this.#goDirect(undefined).storeDecoded(envelope, sizeBytes, decode);
  }

  *storeRejected(reason: Reason): Steps {
    const writer = this.#writer;
    const letters = new DeadLetterWriter(this.#frame);
    const isWritten = this.#fits(this.#frame.sizeBytes) && (yield* writer.writeArriving());
    if (isWritten && (yield* letters.writeFile(reason, this.#subject, writer, this.#frames)))
      yield* letters.skipRest(reason);
    else yield* this.#goDirect(writer.handOver()).storeRejected(reason);
  }

  *abandon(reason: Reason | undefined): Steps {
    const frame = this.#frame;
    const { route, owner } = frame.context;
    const { file } = this.#writer;
    if (this.#direct !== undefined) return yield* this.#direct.abandon(reason);
    if (this.#lastSteps !== undefined) return yield* this.#lastSteps;
    if (reason !== undefined && !frame.isRejected) {
      while (frame.takenBytes > 0 && !route.heapLock.enter(owner)) yield 'nats';
      const leading =
        frame.takenBytes > 0
          ? frame.withBuffered(leadingBytes(file, this.#frames.spool.frameFiles, route))
          : undefined;
      yield* new DeadLetterWriter(frame).write(reason, this.#subject, leading);
      route.heapLock.leave(owner);
    }
    this.#writer.discard();
  }

  *#waitForAdmission(): Steps {
    const { route, owner } = this.#frame.context;
    while (this.#frames.mustPauseSenders) yield* sleep(POLL_MS, route, owner);
  }

  #describe({ subject }: Envelope): FrameDescription {
    const { context, sequence } = this.#frame;
    return { ...context.envelopes.origin, sequence, subject };
  }

  /** A frame that is known to be too large for the bucket is rejected by the direct upload, which needs no NATS for that. */
  #fits(sizeBytes: number): boolean {
    const { bucketBytes } = this.#frame.context.route;
    return sizeBytes === Infinity || sizeBytes <= Math.min(this.#frames.spool.maxBytes, bucketBytes);
  }

  #hasRoomForPointer(envelope: Envelope): boolean {
    return mostHeaderBytes(envelope) + POINTER_BYTES <= this.#frame.context.route.maxMessageBytes;
  }

  #goDirect(start: FileReading | undefined): LargeFrameUpload {
    this.#direct = new LargeFrameUpload(this.#frame, this.#subject, this.#isForLetter, start);
    return this.#direct;
  }

  /** A finished file survives SIGKILL. The connection's earlier frames must too, or its stored frames would have a gap. */
  #finish(description: FrameDescription): Steps<boolean> {
    if (this.#frame.context.ackTracker.unconfirmed > 0) this.#frames.saveOutbox();
    return this.#writer.finish(description);
  }

  #accept(description: FrameDescription): Steps {
    this.#lastSteps = this.#writePlaceholder(description);
    return this.#lastSteps;
  }

  *#writePlaceholder(description: FrameDescription): Steps {
    const { context, sequence } = this.#frame;
    const { file } = this.#writer;
    const envelope = placeholderEnvelope(description, file.text);
    yield* this.#frames.uploadWhilePrompt(file, context.owner);
    while (!context.publishAlone(envelope, sequence, this.#frame.reader, 0)) yield 'nats';
    this.#frames.placeholderWritten(file);
    this.#frame.countAccepted();
  }
}
