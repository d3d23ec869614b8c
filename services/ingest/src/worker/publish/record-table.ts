// The index of an outbox's ring: where each record lies, its state, and whom to tell when it is confirmed.
import { Header, type Reason } from '@penstock/protocol';
import { Ring, type RingMemory } from '../../state/ring.ts';
import type { PublishFailure } from './publish-failure.ts';
import { type PublishRecord, readRecord } from './publish-record.ts';

/** `Held`: not sent for now, since its subject is failing. `Gone`: the number is not in the record table. */
export const RecordState = { Pending: 0, Confirmed: 1, Refused: 2, Held: 3, Gone: 4 } as const;
export type RecordState = (typeof RecordState)[keyof typeof RecordState];

const SPACE = 0x20;
const CR = 0x0d;

/**
 * Core publishes up to this size may share a row. Every server takes that size, so such a row's `messageBytes` is 0.
 */
export const MAX_BATCHED_BYTES = 256;

/** Whoever writes records to an outbox: a connection's ack tracker, an upload, or the writer of a dead letter. */
export interface RecordOwner {
  /** The outbox has room again. The owner goes ahead of others only if it writes before this call returns. */
  wake(): void;
  /**
   * NATS has `frames` more of its frames, up to `sequence`. Calls come in the order of the records.
   * `receipt` is the last one's sequence in its stream.
   */
  confirmed(sequence: number, frames: number, receipt: number): void;
  /** NATS did not take one of its records this time. The record is sent again unless the owner cancels it. */
  failed?(failure: PublishFailure): void;
  /** One of its records is in the disk spool. Returns true if that is enough, and `confirmed` need not follow. */
  spooled?(frames: number): boolean;
  /** One of its records will never be confirmed. Without a reason, it was damaged in the disk spool. */
  lost?(reason?: Reason): void;
}

/**
 * Record numbers only grow, so a reply subject is never reused. The table is not in shared memory: after a worker's
 * death, the next one rebuilds it by reading the records in the ring.
 */
export class RecordTable {
  readonly ring: Ring;
  readonly capacity: number;
  readonly starts: Int32Array;
  readonly ends: Int32Array;
  readonly messageBytes: Int32Array;
  readonly frames: Int32Array;
  readonly states: Uint8Array;
  readonly sequences: Float64Array;
  readonly receipts: Float64Array;
  readonly acceptedAtMs: Float64Array;
  /** Undefined for a record that a dead worker left, and for a spooled one that needs no ack. */
  readonly owners: (RecordOwner | undefined)[];
  /** Why each refused record was refused, by its number. */
  readonly refusals = new Map<number, string>();
  /** The number of the oldest record that is not settled. */
  first: number;
  next: number;
  unconfirmedFrames = 0;
  /** All that this table has held. */
  acceptedFrames = 0;
  readonly #sharedNext: Float64Array;
  /** While recovering: the subject of the last row, if others may join it. */
  #batchSubject: string | undefined = undefined;

  /** `capacity` is a power of two, and the same for every successor. */
  constructor(memory: RingMemory, capacity: number) {
    this.ring = new Ring(memory);
    this.capacity = capacity;
    this.starts = new Int32Array(capacity);
    this.ends = new Int32Array(capacity);
    this.messageBytes = new Int32Array(capacity);
    this.frames = new Int32Array(capacity);
    this.states = new Uint8Array(capacity);
    this.sequences = new Float64Array(capacity);
    this.receipts = new Float64Array(capacity);
    this.acceptedAtMs = new Float64Array(capacity);
    this.owners = new Array<RecordOwner | undefined>(capacity).fill(undefined);
    this.#sharedNext = new Float64Array(memory.nextNumber);
    this.first = this.#sharedNext[0] as number;
    this.next = this.first;
    this.ring.walk((start) => this.#recover(start));
  }

  get count(): number {
    return this.next - this.first;
  }

  slotOf(number: number): number {
    return number & (this.capacity - 1);
  }

  stateOf(number: number): RecordState {
    if (number < this.first || number >= this.next) return RecordState.Gone;
    return this.states[this.slotOf(number)] as RecordState;
  }

  sizeBytesOf(number: number): number {
    const slot = this.slotOf(number);
    return (this.ends[slot] as number) - (this.starts[slot] as number);
  }

  read(number: number): PublishRecord {
    return readRecord(this.ring.bytes, this.starts[this.slotOf(number)] as number);
  }

  subjectOf(number: number): string {
    const { bytes } = this.ring;
    const start = this.#argumentsStart(number);
    return bytes.toString('latin1', start, bytes.indexOf(SPACE, start));
  }

  /** The length of the record's control line as the server's `max_control_line` counts it: without the verb. */
  lineBytesOf(number: number): number {
    const start = this.#argumentsStart(number);
    return this.ring.bytes.indexOf(CR, start) - start;
  }

  /** Accepts the record that was written from `start` up to `end`. */
  commit(
    start: number,
    end: number,
    messageBytes: number,
    frames: number,
    sequence: number,
    owner: RecordOwner | undefined,
  ): void {
    this.#sharedNext[0] = this.next + 1;
    this.ring.commit(end);
    const slot = this.#enter(start, end, messageBytes, frames);
    this.sequences[slot] = sequence;
    this.owners[slot] = owner;
  }

  /** Forgets the oldest record. Its bytes stay until the ring releases them. */
  dropFirst(): void {
    const slot = this.slotOf(this.first++);
    this.owners[slot] = undefined;
    this.unconfirmedFrames -= this.frames[slot] as number;
  }

  #argumentsStart(number: number): number {
    return this.ring.bytes.indexOf(SPACE, this.starts[this.slotOf(number)]) + 1;
  }

  #enter(start: number, end: number, messageBytes: number, frames: number): number {
    const slot = this.slotOf(this.next++);
    this.starts[slot] = start;
    this.ends[slot] = end;
    this.messageBytes[slot] = messageBytes;
    this.frames[slot] = frames;
    this.states[slot] = RecordState.Pending;
    this.unconfirmedFrames += frames;
    this.acceptedFrames += frames;
    return slot;
  }

  #recover(start: number): number {
    const { subject, reply, headers, messageBytes, end } = readRecord(this.ring.bytes, start);
    if (reply !== undefined && this.count === 0) {
      this.first = Number(reply.slice(reply.lastIndexOf('.') + 1));
      this.next = this.first;
    }
    const isBatched = reply === undefined && messageBytes <= MAX_BATCHED_BYTES;
    const last = this.slotOf(this.next - 1);
    // Every run that could have shared a row is joined again, or the rows could outnumber the capacity.
    if (isBatched && subject === this.#batchSubject && this.ends[last] === start) {
      this.ends[last] = end;
      this.frames[last] = (this.frames[last] as number) + 1;
      this.unconfirmedFrames++;
      this.acceptedFrames++;
    } else
      this.#enter(
        start,
        end,
        isBatched ? 0 : messageBytes,
        Number(headers.get(Header.Pack) ?? headers.get(Header.Batch) ?? 1),
      );
    this.#batchSubject = isBatched ? subject : undefined;
    return end;
  }
}
