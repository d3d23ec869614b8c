import type { Readable } from 'node:stream';

/** Why a frame could not be delivered. The letter's payload is as much of the frame's start as fitted. */
export interface DeadLetter {
  readonly code: string;
  /** The size of the whole frame, where known. */
  readonly sizeBytes: number | undefined;
  /** Where the frame was going, where known. */
  readonly subject: string | undefined;
}

/**
 * One frame as its sender sent it, whether it was stored alone, in a pack or as an object. A message from some
 * other publisher has an empty listener, producer, instance and peer, and the sequence 0.
 */
export interface Frame {
  readonly subject: string;
  readonly listener: string;
  readonly producer: string;
  /** One run of the producer's numbering. */
  readonly instance: string;
  /** The frame's true place among those of its instance. */
  readonly sequence: number;
  /** The sender's `address:port`. */
  readonly peer: string;
  readonly sizeBytes: number;
  /** Whether the payload lies in the object store, and is fetched when it is read. */
  readonly isLarge: boolean;
  /** When JetStream stored it. */
  readonly time: Date;
  /** 1, or more when its message has come before. */
  readonly deliveryCount: number;
  readonly deadLetter: DeadLetter | undefined;

  /** The whole payload in memory. It stays valid after the loop has moved on. */
  bytes(): Promise<Buffer>;
  text(): Promise<string>;
  json<T = unknown>(): Promise<T>;
  /** The payload in bounded memory. A damaged object makes the stream fail before its last chunk. */
  stream(): Readable;

  /** The frame is dealt with and need not come again. */
  ack(): void;
  /** Has the frame come again, after the delay. */
  nak(delayMs?: number): void;
  /** Starts the frame's ack wait afresh, for work that takes longer. */
  working(): void;
}
