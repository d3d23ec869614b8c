// Tracks how far one connection's frames are stored or rejected, which is what its acks may cover. The outboxes report
// to it, and the session reads it.
import type { Reason } from '@penstock/protocol';
import type { RecordOwner } from '../publish/record-table.ts';
import type { Retrier } from './fifo-lock.ts';

/** Limits a connection's unconfirmed dead letters, and with them the REJECT replies that can queue up for it. */
const MAX_OPEN_LETTERS = 32;

const DAMAGED: Reason = {
  code: 'refused',
  message: 'a frame was damaged in the disk spool before NATS had it; the sender should send it again',
};

/** The connection, as the code that handles its frames sees it. */
export interface FrameOwner extends Retrier {
  /** More bytes are known to wait in the socket. */
  readonly hasMoreToRead: boolean;
  /** Its peer waits to hear that some frames are stored. */
  readonly owesAcks: boolean;
  close(reason: Reason): void;
  /** The disk spool has settled a frame or a dead letter, which NATS does not have yet. */
  spooled?(): void;
  /** Resumes the frame that had to wait, synchronously. */
  wake(): void;
  /** A frame was stored or rejected, so more acks may be due. */
  settled(): void;
  /** A frame was rejected. This is called before `through` covers that frame. */
  rejected(sequence: number, reason: Reason): void;
  /** Keeps the reason for a rejection, for `/connections`. */
  noteProblem?(reason: Reason): void;
  /** How long the peer has been silent, without the time in which it was not read. */
  idleMs(nowMs: number): number;
  /** Closes the connection, since others need what its stalled frame holds. */
  evict(reason: Reason): void;
}

export class AckTracker implements RecordOwner {
  unconfirmed = 0;
  /** Frames that were read to their end, whatever became of them. */
  takenCount = 0;
  storedCount = 0;
  readonly #owner: FrameOwner;
  #lastTaken = 0;
  #lastConfirmed = 0;
  #ceiling = Infinity;
  /** Frames whose dead letters NATS has not confirmed. */
  #openDeadLetters: Set<number> | undefined = undefined;

  constructor(owner: FrameOwner) {
    this.#owner = owner;
  }

  /** Every frame up to this sequence is stored or rejected. Until the first one is, this is below its sequence. */
  get through(): number {
    let through = Math.min(this.#ceiling, this.unconfirmed === 0 ? this.#lastTaken : this.#lastConfirmed);
    if (this.#openDeadLetters === undefined) return through;
    for (const sequence of this.#openDeadLetters) through = Math.min(through, sequence - 1);
    return through;
  }

  get isSettled(): boolean {
    return this.unconfirmed === 0 && this.#openDeadLetters === undefined;
  }

  /** Whether another dead letter may be written now. If not, the owner is asked to retry when one is confirmed. */
  get mayOpenDeadLetter(): boolean {
    return (this.#openDeadLetters?.size ?? 0) < MAX_OPEN_LETTERS;
  }

  accepted(sequence: number): void {
    this.unconfirmed++;
    this.takenCount++;
    this.#lastTaken = sequence;
  }

  /** All bytes of a rejected frame are consumed. */
  skipped(sequence: number): void {
    this.takenCount++;
    this.#lastTaken = sequence;
    this.#owner.settled();
  }

  /** NATS will never take a frame that was accepted. */
  refused(reason: Reason): void {
    this.#owner.noteProblem?.(reason);
    this.unconfirmed--;
  }

  deadLetterWritten(sequence: number): void {
    this.#openDeadLetters ??= new Set();
    this.#openDeadLetters.add(sequence);
  }

  /** The frame's dead letter is stored. With core delivery, which has no dead letters, this is called at once. */
  rejected(sequence: number, reason: Reason): void {
    if (!this.mayOpenDeadLetter) this.#owner.retry();
    this.#openDeadLetters?.delete(sequence);
    if (this.#openDeadLetters?.size === 0) this.#openDeadLetters = undefined;
    this.#owner.rejected(sequence, reason);
    this.#owner.settled();
  }

  wake(): void {
    this.#owner.wake();
  }

  /** The disk spool settles frames for which no ack is owed. It never moves `through` past a frame that still waits. */
  spooled(frames: number): boolean {
    if (this.#owner.owesAcks) return false;
    this.unconfirmed -= frames;
    this.#owner.spooled?.();
    return true;
  }

  /** The callbacks of the record that holds a frame's dead letter. */
  deadLetterOwner(sequence: number, reason: Reason): Omit<RecordOwner, 'wake'> {
    return {
      confirmed: (): void => this.rejected(sequence, reason),
      spooled: (): boolean => {
        if (this.#owner.owesAcks) return false;
        this.#owner.spooled?.();
        this.rejected(sequence, reason);
        return true;
      },
      lost: (): void => this.lost(),
    };
  }

  /** A frame that waits for its ack is gone, so no later one may be acknowledged, and the peer must send them again. */
  lost(reason: Reason = DAMAGED): void {
    this.#ceiling = Math.min(this.#ceiling, this.through);
    this.#owner.close(reason);
  }

  confirmed(sequence: number, frames: number): void {
    this.unconfirmed -= frames;
    this.storedCount += frames;
    this.#lastConfirmed = sequence;
    this.#owner.settled();
  }
}
