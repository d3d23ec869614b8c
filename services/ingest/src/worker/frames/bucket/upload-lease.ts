// The record in the bucket that shows an upload to be alive and reserves its room. All workers and instances
// see all leases, so they start only as many uploads as can finish, and the sweeper leaves those alone.
import { setTimeout as sleep } from 'node:timers/promises';
import type { JetStreamManager, StoredMsg, StreamInfo } from '@nats-io/jetstream';
import { replaceMessage, reservations } from '../../../nats/bucket-layout.ts';
import { backoffMs } from '../../../state/backoff.ts';
import { type BucketRequests, CLEANUP_ATTEMPTS } from './bucket-requests.ts';

const RENEW_MS = 5000;
const FIRST_POLL_MS = 20;
const MAX_POLL_MS = 500;
/** Reservations leave this much free, so that leases and descriptions can be rewritten in a full bucket. */
export const BUCKET_HEADROOM_BYTES = 4096;

/** Dead letters may stay for ever, so their objects leave this share of the bucket to good frames. */
export const SPARED_SHARE = 1 / 4;
/** How often a dead letter asks for room that uploads in progress have reserved. That takes a few seconds. */
const LETTER_ROUNDS = 16;

/** The upload, as its lease sees it. */
export interface LeaseHolder {
  /** The object is for a dead letter, which can do without it, and must not hold up good frames. */
  readonly isForLetter?: boolean;
  /** The sweeper took the upload for dead, or the lease expired. */
  leaseLost(): void;
  /** Comes at each renewal at which the bucket is overbooked and other uploads are in progress. */
  roomContended?(): void;
}

/** Why an upload waits: the room would be there without the uploads in progress, or not even then. */
export type Shortage = 'reserved' | 'full';

export class UploadLease {
  /** When the room was granted. No chunk is older. */
  grantedAtMs = 0;
  readonly #requests: BucketRequests;
  readonly #subject: string;
  readonly #reservedBytes: number;
  readonly #holder: LeaseHolder;
  #timer: NodeJS.Timeout | undefined = undefined;
  #isReleased = false;

  constructor(requests: BucketRequests, nuid: string, reservedBytes: number, holder: LeaseHolder) {
    this.#requests = requests;
    this.#subject = requests.layout.leaseSubject(nuid, reservedBytes);
    this.#reservedBytes = reservedBytes;
    this.#holder = holder;
  }

  /** How often a request for this upload is tried. */
  get attempts(): number {
    return this.#holder.isForLetter ? CLEANUP_ATTEMPTS : Infinity;
  }

  /**
   * Waits for room, and calls `waiting` while there is none. Gives false if even an empty bucket has too little, and
   * for a dead letter also if the bucket is full or unavailable.
   */
  async acquire(waiting: (shortage: Shortage) => Promise<void>): Promise<boolean> {
    for (let round = 1; !this.#isReleased; round++) {
      const outcome = await this.#requests.retry('start a large frame', this.attempts, (manager) =>
        this.#tryAcquire(manager),
      );
      if (outcome === 'too-large') return false;
      if (outcome === 'granted') break;
      if (this.#holder.isForLetter && (outcome !== 'reserved' || round === LETTER_ROUNDS)) return false;
      await waiting(outcome ?? 'full');
      await sleep(backoffMs(round, FIRST_POLL_MS, MAX_POLL_MS));
    }
    this.grantedAtMs = performance.now();
    this.#renewLater();
    return true;
  }

  async isHeld(manager: JetStreamManager): Promise<boolean> {
    return (await this.#read(manager)) !== null;
  }

  async release(): Promise<void> {
    this.#isReleased = true;
    clearTimeout(this.#timer);
    await this.#requests.retry('end an upload', CLEANUP_ATTEMPTS, (manager) => this.#remove(manager));
  }

  async #tryAcquire(manager: JetStreamManager): Promise<'granted' | 'too-large' | Shortage> {
    const before = await this.#survey(manager);
    const limitBytes = before.config.max_bytes;
    // An earlier attempt may have written the lease and then timed out.
    const isWritten = before.state.subjects?.[this.#subject] !== undefined;
    if (!isWritten) {
      const sparedBytes = this.#holder.isForLetter ? Math.max(0, limitBytes) * SPARED_SHARE : 0;
      const neededBytes = this.#reservedBytes + BUCKET_HEADROOM_BYTES + sparedBytes;
      if (limitBytes > 0 && neededBytes > limitBytes) return 'too-large';
      if (freeBytes(before) < neededBytes) return mostFreeBytes(before) < neededBytes ? 'full' : 'reserved';
      await replaceMessage(manager, this.#subject, '', 0);
    }
    // Of two workers that saw the same free room, at least the later one now sees both leases and withdraws.
    if (limitBytes <= 0 || freeBytes(await this.#survey(manager)) >= BUCKET_HEADROOM_BYTES / 2)
      return 'granted';
    await this.#remove(manager);
    return 'reserved';
  }

  #renewLater(): void {
    if (this.#isReleased) return;
    this.#timer = setTimeout(async (): Promise<void> => {
      await this.#requests.retry('renew an upload', CLEANUP_ATTEMPTS, (manager) => this.#renew(manager));
      this.#renewLater();
    }, RENEW_MS).unref();
  }

  /** A lease that the sweeper has removed is never written again, because its chunks may be purged at any time. */
  async #renew(manager: JetStreamManager): Promise<void> {
    const [lease, info] = await Promise.all([this.#read(manager), this.#survey(manager)]);
    if (this.#isReleased) return;
    if (lease === null) return this.#holder.leaseLost();
    if (freeBytes(info) < 0 && reservations(info).length > 1) this.#holder.roomContended?.();
    await replaceMessage(manager, this.#subject, '', lease.seq);
  }

  #survey({ streams }: JetStreamManager): Promise<StreamInfo> {
    const { stream, allLeases } = this.#requests.layout;
    return streams.info(stream, { subjects_filter: allLeases });
  }

  #read({ streams }: JetStreamManager): Promise<StoredMsg | null> {
    return streams.getMessage(this.#requests.layout.stream, { last_by_subj: this.#subject });
  }

  #remove({ streams }: JetStreamManager): Promise<unknown> {
    return streams.purge(this.#requests.layout.stream, { filter: this.#subject });
  }
}

/** The chunks of an upload in progress count twice, as stored and as reserved, which errs on the safe side. */
function freeBytes(info: StreamInfo): number {
  if (info.config.max_bytes <= 0) return Infinity;
  return info.config.max_bytes - info.state.bytes - reservedBytesOf(info);
}

/** The most that could be free if all uploads in progress ended, and their chunks were purged. */
function mostFreeBytes(info: StreamInfo): number {
  return info.config.max_bytes - Math.max(0, info.state.bytes - reservedBytesOf(info));
}

function reservedBytesOf(info: StreamInfo): number {
  return reservations(info).reduce((sum: number, bytes: number) => sum + bytes, 0);
}
