// Turns a frame that is rejected before it was accepted into a dead letter, and skips the rest of its bytes.
import { SequenceReader } from '@penstock/pipes';
import type { ObjectPointer, Reason } from '@penstock/protocol';
import type { DeadLetter } from './dead-letter-headers.ts';
import { type LetterBytes, LetterUpload } from './letter-upload.ts';
import type { PendingFrame, Steps } from './pending-frame.ts';
import { FileWriter } from './spooled/file-writer.ts';
import type { SpooledFrames } from './spooled/spooled-frames.ts';

export class DeadLetterWriter {
  readonly #frame: PendingFrame;

  constructor(frame: PendingFrame) {
    this.#frame = frame;
  }

  /** Waits for the frame, or for its start if it is too large to buffer, writes the letter, and skips the frame. */
  *reject(reason: Reason, subject: string | undefined): Steps {
    const frame = this.#frame;
    const { route, owner } = frame.context;
    const wantedBytes = (): number => {
      if (route.isCore) return 0;
      return frame.leftBytes <= route.maxWholeBytes
        ? frame.leftBytes
        : Math.min(frame.leftBytes, route.maxDeadLetterBytes);
    };
    // A declared length over the limit is answered at once, so its letter holds only what has arrived.
    const mayWait = (): boolean => reason.code !== 'frame-too-large' || owner.hasMoreToRead;
    while (frame.reader.remaining < wantedBytes() && mayWait()) yield wantedBytes();
    yield* this.write(reason, subject, undefined);
    yield* this.skipRest(reason);
  }

  /**
   * The letter holds `leading`, or else the buffered bytes. `uploaded` has the whole frame that `leading` begins. Core
   * delivery has no dead letters.
   */
  *write(
    reason: Reason,
    subject: string | undefined,
    leading: Buffer | undefined,
    uploaded?: ObjectPointer,
  ): Steps {
    const frame = this.#frame;
    const { sequence } = frame;
    const { route, owner, ackTracker } = frame.context;
    const whole = leading === undefined ? yield* this.#upload(reason, subject) : uploaded;
    if (whole === 'spooled') return;
    const sender = {
      ...ackTracker.deadLetterOwner(sequence, reason),
      wake: (): void => owner.wake(),
      retry: (): void => owner.retry(),
    };
    const tryWrite = (): boolean => {
      const { reader, availableBytes } = this.#body(leading);
      return route.writeDeadLetter(
        { ...this.#describe(reason, subject, this.#heldBytes(leading, whole)), whole },
        reader,
        availableBytes,
        sender,
      );
    };
    if (route.isCore) ackTracker.rejected(sequence, reason);
    else {
      while (!ackTracker.mayOpenDeadLetter || !tryWrite()) yield 'nats';
      ackTracker.deadLetterWritten(sequence);
    }
    this.#countWritten(reason);
  }

  /** Makes a letter of a file that has all of the frame. Gives false if the disk fails. */
  writeFile(
    reason: Reason,
    subject: string | undefined,
    writer: FileWriter,
    spooledFrames: SpooledFrames,
  ): Steps<boolean> {
    return this.#finishFile(this.#describe(reason, subject, writer.file.payloadBytes), writer, spooledFrames);
  }

  /** Logs the rejection, and discards the frame's bytes as they arrive. */
  *skipRest(reason: Reason): Steps {
    const frame = this.#frame;
    const { route, envelopes, ackTracker } = frame.context;
    route.parts.logRejection(reason, envelopes.source.peer);
    for (frame.skipBuffered(); frame.leftBytes > 0; frame.skipBuffered()) yield 1;
    ackTracker.skipped(frame.sequence);
  }

  #describe(reason: Reason, subject: string | undefined, heldBytes: number): DeadLetter {
    const { wire, sizeBytes, takenBytes, bufferedBytes, sequence, context } = this.#frame;
    const { envelopes } = context;
    return {
      ...envelopes.origin,
      sequence,
      subject,
      key: envelopes.keyHeader,
      sizeBytes: sizeBytes < Infinity ? sizeBytes : takenBytes + bufferedBytes,
      reason,
      body: wire === undefined ? 'payload' : 'wire',
      isComplete: heldBytes >= sizeBytes && wire?.isComplete !== false,
    };
  }

  #heldBytes(leading: Buffer | undefined, whole: ObjectPointer | undefined): number {
    const { wire, bufferedBytes } = this.#frame;
    return leading === undefined ? (wire?.unreadBytes ?? bufferedBytes) : (whole?.size ?? leading.length);
  }

  #countWritten(reason: Reason): void {
    const { route, owner } = this.#frame.context;
    this.#frame.isRejected = true;
    route.countRejected(reason);
    owner.noteProblem?.(reason);
  }

  /**
   * Copies the buffered bytes to the bucket, if they do not fit the letter and a replay could find a frame in them. Gives
   * `spooled` if the spool has taken them, and with them the whole letter.
   */
  *#upload(reason: Reason, subject: string | undefined): Steps<ObjectPointer | 'spooled' | undefined> {
    const frame = this.#frame;
    const { wire } = frame;
    const { route, owner } = frame.context;
    const sizeBytes = this.#heldBytes(undefined, undefined);
    const letter = this.#describe(reason, subject, sizeBytes);
    const mayHoldFrames =
      wire !== undefined && (reason.code === 'bad-frame' || reason.code === 'protocol-failed');
    if (!letter.isComplete && !mayHoldFrames) return undefined;
    const needsObject = (): boolean =>
      route.needsLetterObject(letter, (wire?.header.length ?? 0) + sizeBytes);
    while (needsObject() && !route.knowsLimits(owner)) yield 'nats';
    if (!needsObject()) return undefined;
    const bytes = { header: wire?.header, sizeBytes, reader: () => frame.reader };
    if (yield* this.#spool(letter, bytes)) return 'spooled';
    const upload = new LetterUpload(route, owner);
    frame.letterUpload = upload;
    const whole = yield* upload.store(letter, bytes);
    frame.letterUpload = undefined;
    return whole;
  }

  *#spool(letter: DeadLetter, bytes: LetterBytes): Steps<boolean> {
    const frame = this.#frame;
    const { spooledFrames } = frame.context.route;
    if (spooledFrames === undefined) return false;
    const writer = new FileWriter(frame, spooledFrames.spool.frameFiles, 'letter');
    frame.letterFile = writer;
    const isSpooled =
      (yield* writer.writeCopy(() => bytes)) && (yield* this.#finishFile(letter, writer, spooledFrames));
    writer.discard();
    return isSpooled;
  }

  *#finishFile(letter: DeadLetter, writer: FileWriter, spooledFrames: SpooledFrames): Steps<boolean> {
    const { sequence, reason } = letter;
    const { owner, ackTracker } = this.#frame.context;
    while (!ackTracker.mayOpenDeadLetter) yield 'nats';
    if (!(yield* writer.finish(letter))) return false;
    ackTracker.deadLetterWritten(sequence);
    this.#countWritten(reason);
    yield* spooledFrames.addLetter(writer.file, ackTracker.deadLetterOwner(sequence, reason), owner);
    return true;
  }

  /** The bytes for the letter. They are copied only where a header that is already consumed has to go before them. */
  #body(leading: Buffer | undefined): { reader: SequenceReader; availableBytes: number } {
    const { wire, bufferedBytes, context } = this.#frame;
    const reader = leading === undefined ? this.#frame.reader : new SequenceReader(leading);
    const availableBytes = leading?.length ?? wire?.unreadBytes ?? bufferedBytes;
    if (wire === undefined || wire.header.length === 0) return { reader, availableBytes };
    const { header } = wire;
    // One byte more than a letter can hold shows that the body is cut.
    const body = Buffer.allocUnsafe(
      header.length + Math.min(availableBytes, context.route.maxDeadLetterBytes + 1),
    );
    body.set(header);
    reader.copyTo(body, header.length);
    return { reader: new SequenceReader(body), availableBytes: body.length };
  }
}
