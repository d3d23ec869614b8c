// A frame that takes several reads to handle, because it becomes a large-frame upload or a dead letter.
// That work is written as generators, which `FrameSink` resumes whenever bytes arrive or NATS answers.
import type { SequenceReader } from '@penstock/pipes';
import type { Reason } from '@penstock/protocol';
import { Counter } from '../../state/counters.ts';
import type { Envelope } from '../publish/publish-record.ts';
import type { AckTracker, FrameOwner } from './ack-tracker.ts';
import type { EnvelopeBuilder } from './envelope-builder.ts';
import type { Retrier } from './fifo-lock.ts';
import type { Route } from './route.ts';

/** What a step waits for: that many buffered bytes, or NATS. A reason ends the connection. */
export type Wait = number | 'nats' | Reason;
export type Steps<Result = void> = Generator<Wait, Result, void>;

/** The connection that the frame came on. */
export interface FrameContext {
  readonly route: Route;
  readonly owner: FrameOwner;
  readonly envelopes: EnvelopeBuilder;
  readonly ackTracker: AckTracker;
  publishAlone(envelope: Envelope, sequence: number, reader: SequenceReader, sizeBytes: number): boolean;
}

/** A frame with a framing fault, whose dead letter holds the bytes as they were on the wire. */
export interface WireFrame {
  /** The bytes before the payload that are consumed already. */
  readonly header: Uint8Array;
  /** How many of the reader's bytes belong in the letter. */
  readonly unreadBytes: number;
  /** The frame's last byte has arrived. */
  readonly isComplete: boolean;
}

export class PendingFrame {
  readonly context: FrameContext;
  readonly sequence: number;
  /** `FrameSink` sets the reader and the size before each step. The size is Infinity until it is known. */
  reader: SequenceReader;
  sizeBytes: number;
  takenBytes = 0;
  /** Its dead letter is written. */
  isRejected = false;
  wire: WireFrame | undefined = undefined;
  /** Set while its dead letter's bytes are being copied to the bucket. */
  letterUpload: { discard(): Steps } | undefined = undefined;
  /** Set once they are being copied to the spool. */
  letterFile: { discard(): void } | undefined = undefined;

  constructor(context: FrameContext, reader: SequenceReader, sequence: number, sizeBytes: number) {
    this.context = context;
    this.reader = reader;
    this.sequence = sequence;
    this.sizeBytes = sizeBytes;
  }

  get leftBytes(): number {
    return this.sizeBytes - this.takenBytes;
  }

  /** The bytes of this frame that the reader holds now. */
  get bufferedBytes(): number {
    return Math.min(this.leftBytes, this.reader.remaining);
  }

  skipBuffered(): void {
    const count = this.bufferedBytes;
    this.reader.advance(count);
    this.takenBytes += count;
  }

  /** `taken` is the start of the consumed bytes. If it is all of them, the buffered ones are joined to it. */
  withBuffered(taken: Buffer): Buffer {
    const rest = Buffer.allocUnsafe(taken.length === this.takenBytes ? this.bufferedBytes : 0);
    this.reader.copyTo(rest);
    return Buffer.concat([taken, rest]);
  }

  /** The large frame's pointer or placeholder is in the outbox. */
  countAccepted(): void {
    const { route, ackTracker } = this.context;
    ackTracker.accepted(this.sequence);
    route.counters.add(Counter.FramesReceived, 1);
  }

  /** Pauses the connection until the promise, which must not reject, has resolved. */
  waitFor<T>(promise: Promise<T>): Steps<T> {
    return waitFor(promise, this.context.owner);
  }
}

/** Yields for that long. The waiter is then asked to retry. */
export function sleep(delayMs: number, { parts }: Route, waiter: Retrier): Steps {
  return waitFor(new Promise<void>((resolve) => parts.after(delayMs, resolve)), waiter);
}

/** Yields until the promise, which must not reject, has resolved. The waiter is then asked to retry. */
export function* waitFor<T>(promise: Promise<T>, waiter: Retrier): Steps<T> {
  const results: T[] = [];
  void promise.then((result: T): void => {
    results.push(result);
    waiter.retry();
  });
  while (results.length === 0) yield 'nats';
  return results[0] as T;
}
