// A worker's side of the bucket of large frames: it admits uploads, turns their chunks into objects that the
// stock object-store client reads, and records where each object's pointer is, for the sweeper.
import type { JetStreamManager } from '@nats-io/jetstream';
import type { ObjectPointer } from '@penstock/protocol';
import type { Config } from '../../../config/config.ts';
import {
  BucketLayout,
  POINTER_WAIT_MS,
  paddedBase64Url,
  pendingMetadata,
  readDescription,
  relationOf,
  replaceMessage,
} from '../../../nats/bucket-layout.ts';
import type { NatsClient } from '../../../nats/nats-client.ts';
import { DENIED_RETRY_MS, isDenied } from '../../../nats/request-errors.ts';
import { BucketRequests, CLEANUP_ATTEMPTS } from './bucket-requests.ts';
import { type EarlierUpload, reviewEarlierUpload } from './earlier-upload.ts';
import { type Evictable, IdleUploads } from './idle-uploads.ts';
import { pointerPlaces } from './pointer-places.ts';
import { type LeaseHolder, type Shortage, UploadLease } from './upload-lease.ts';

/** Enough to ride out a leader election, or a bucket that is full to the last byte for a minute. */
const RECORD_ATTEMPTS = 40;
/** Each copy of a request for a chunk brings the whole chunk, so it is repeated late. */
const CHUNK_REPEAT_MS = 10_000;
/** A purge can overtake a chunk that is in flight, so it is repeated after this long. The sweeper frees a later one. */
const STRAY_CHUNK_MS = 2000;

/** Chunks that the bucket has confirmed. */
export interface StoredChunks {
  readonly nuid: string;
  readonly count: number;
  readonly maxChunkBytes: number;
  readonly sizeBytes: number;
  readonly sha256: Buffer;
}

/** The pointer that will be published once its object is complete. */
export interface PlannedPointer {
  readonly subject: string;
  /** The bucket's max age, or 0 for none. */
  readonly objectAgeMs: number;
  /** The pointer is still unconfirmed, and from now on its object might not outlive it. */
  overdue?(): void;
}

/** The bucket of large frames. No promise of it rejects. */
export interface Bucket {
  /** Set while an upload of this worker waits for room, or for storage. */
  readonly fullBecause: string | undefined;
  chunkSubject(nuid: string): string;
  /** Waits until the bucket has that much room for an upload. Gives false if it never can, or if a dead letter would have to wait long. */
  reserve(nuid: string, sizeBytes: number, holder: LeaseHolder & Evictable): Promise<boolean>;
  /** Makes the chunks an object. Gives undefined, and leaves nothing, if some are gone or will expire too soon. */
  complete(name: string, chunks: StoredChunks, planned: PlannedPointer): Promise<ObjectPointer | undefined>;
  /** Takes over the upload that an earlier thread or process began `ageMs` ago. Gives undefined if it must be repeated. */
  resume(name: string, nuid: string, ageMs: number, planned: PlannedPointer): Promise<EarlierUpload>;
  readChunk(sequence: number): Promise<Uint8Array | undefined>;
  /** Ends an upload that will not be completed, and purges its chunks. */
  discard(nuid: string, hasStrayChunk?: boolean): Promise<unknown>;
  /** JetStream confirmed the object's pointer, which was published to `subject`, with this sequence. Notes that for the sweeper. */
  recordPointer(name: string, subject: string, sequence: number): Promise<unknown>;
  /** Removes an object whose pointer will never be stored. */
  remove(name: string): void;
  /** A dead letter got no room, and has given up its object. */
  warnOfCutLetter(): void;
}

export interface ObjectStoreEvents {
  warn(message: string): void;
  /** Says why uploads wait for room, and then undefined once none does. */
  waiting(because: string | undefined): void;
}

export class ObjectStore implements Bucket {
  readonly #layout: BucketLayout;
  readonly #requests: BucketRequests;
  readonly #events: ObjectStoreEvents;
  readonly #mainStream: string;
  readonly #idleUploads: IdleUploads;
  /** By object name, for the pointers that are not confirmed yet. */
  readonly #overdueTimers = new Map<string, NodeJS.Timeout>();
  /** By nuid. */
  readonly #leases = new Map<string, UploadLease>();
  readonly #background = new Set<Promise<unknown>>();
  /** Uploads are admitted one at a time, in order of arrival, so only one of them polls a full bucket. */
  #lastAdmission: Promise<unknown> = Promise.resolve();
  readonly #stalls: { storage?: string | undefined; room?: string | undefined } = {};
  #mayReadPointersAtMs = 0;

  constructor(client: NatsClient, { nats, evictAfterMs }: Config, events: ObjectStoreEvents) {
    this.#mainStream = nats.stream.name;
    this.#layout = new BucketLayout(nats.stream.name);
    this.#requests = new BucketRequests(client, nats, this.#layout, {
      warn: events.warn,
      outOfStorage: (because: string | undefined): void => this.#stalled('storage', because),
    });
    this.#idleUploads = new IdleUploads(this.#requests, evictAfterMs);
    this.#events = events;
  }

  get fullBecause(): string | undefined {
    return this.#stalls.storage ?? this.#stalls.room;
  }

  chunkSubject(nuid: string): string {
    return this.#layout.chunkSubject(nuid);
  }

  reserve(nuid: string, sizeBytes: number, holder: LeaseHolder & Evictable): Promise<boolean> {
    const lease = new UploadLease(this.#requests, nuid, sizeBytes, holder);
    this.#leases.set(nuid, lease);
    this.#idleUploads.add(nuid, holder);
    if (holder.isForLetter) return this.#reserveForLetter(nuid, lease);
    const admission = this.#lastAdmission.then(async (): Promise<boolean> => {
      const isGranted = await lease.acquire((shortage: Shortage) => this.#waitForRoom(shortage));
      this.#stalled('room', undefined);
      await this.#idleUploads.unmarkWaiting();
      return isGranted;
    });
    this.#lastAdmission = admission;
    return admission;
  }

  async complete(
    name: string,
    chunks: StoredChunks,
    planned: PlannedPointer,
  ): Promise<ObjectPointer | undefined> {
    const { nuid, count, maxChunkBytes, sizeBytes, sha256 } = chunks;
    const { bucket, stream } = this.#layout;
    const lease = this.#leases.get(nuid) as UploadLease;
    const pointer = { bucket, name, size: sizeBytes, digest: `SHA-256=${paddedBase64Url(sha256)}` };
    const mtime = new Date().toISOString();
    const options = { max_chunk_size: maxChunkBytes };
    const fields = { ...pointer, nuid, chunks: count, mtime, deleted: false, options };
    const chunkSubject = this.chunkSubject(nuid);
    const isWhole = await this.#requests.retry('complete a large frame', lease.attempts, async (manager) => {
      const metadata = pendingMetadata(await pointerPlaces(manager, this.#mainStream, planned.subject));
      const description = JSON.stringify({ ...fields, metadata });
      // The sweeper removes a lease and then looks for a description. Here the order is the reverse, so
      // either the sweeper sees this description or this check sees that the lease is gone.
      await replaceMessage(manager, this.#layout.descriptionSubject(name), description, 0);
      const [isHeld, { state }] = await Promise.all([
        lease.isHeld(manager),
        manager.streams.info(stream, { subjects_filter: chunkSubject }),
      ]);
      return isHeld && (state.subjects?.[chunkSubject] ?? 0) === count;
    });
    await this.#release(nuid);
    if (isWhole && this.#awaitPointer(name, performance.now() - lease.grantedAtMs, planned)) return pointer;
    this.remove(name);
    return undefined;
  }

  async resume(name: string, nuid: string, ageMs: number, planned: PlannedPointer): Promise<EarlierUpload> {
    const startMs = performance.now();
    const found = await this.#requests.retry('look for an earlier upload', RECORD_ATTEMPTS, (manager) =>
      reviewEarlierUpload(manager, this.#layout, name, nuid),
    );
    // An object that is too old is left to the sweeper, since its pointer may have been stored.
    const isTooOld =
      typeof found === 'object' && !this.#awaitPointer(name, ageMs + performance.now() - startMs, planned);
    return isTooOld ? undefined : found;
  }

  readChunk(seq: number): Promise<Uint8Array | undefined> {
    return this.#requests.retry(
      'read back an unfinished frame',
      CLEANUP_ATTEMPTS,
      async ({ streams }) => (await streams.getMessage(this.#layout.stream, { seq }))?.data,
      CHUNK_REPEAT_MS,
    );
  }

  async discard(nuid: string, hasStrayChunk = false): Promise<void> {
    const what = 'remove unused chunks';
    const purge = async ({ streams }: JetStreamManager): Promise<void> => {
      await streams.purge(this.#layout.stream, { filter: this.chunkSubject(nuid) });
    };
    await this.#requests.retry(what, CLEANUP_ATTEMPTS, purge);
    if (hasStrayChunk)
      setTimeout(() => this.#inBackground(what, CLEANUP_ATTEMPTS, purge), STRAY_CHUNK_MS).unref();
    await this.#release(nuid);
  }

  recordPointer(name: string, subject: string, sequence: number): Promise<unknown> {
    this.#stopTimer(name);
    return this.#inBackground('record where a pointer is', RECORD_ATTEMPTS, async (manager) => {
      const { streams } = manager;
      const [found] = await streams.list(subject).next();
      // The pointer's stream is in another account or domain, so nobody here can tell when it is gone.
      if (found === undefined) return;
      const stream = found.config.name;
      const descriptionSubject = this.#layout.descriptionSubject(name);
      const stored = await streams.getMessage(this.#layout.stream, { last_by_subj: descriptionSubject });
      if (stored === null || readDescription(stored).deleted === true) {
        return this.#events.warn(
          `message ${sequence} of the stream ${stream} points to the object ${name}, which is gone; unless an ` +
            "earlier copy was read, that frame is lost, so keep the bucket's max age above twice the longest outage",
        );
      }
      await this.#layout.recordPointer(manager, stored, stream, sequence);
      // JetStream answers a resend with the sequence of the first copy, which has an object of its own.
      // If this look-up fails, the sweeper finds the duplicate later.
      if (performance.now() < this.#mayReadPointersAtMs) return;
      const message = await streams.getMessage(stream, { seq: sequence }).catch((error: unknown): null => {
        if (isDenied(error)) this.#mayReadPointersAtMs = performance.now() + DENIED_RETRY_MS;
        return null;
      });
      if (message !== null && relationOf(message, name) === 'duplicate') this.remove(name);
    });
  }

  remove(name: string): void {
    this.#stopTimer(name);
    void this.#inBackground('remove an unused object', CLEANUP_ATTEMPTS, (manager) =>
      this.#layout.removeObject(manager, name),
    );
  }

  warnOfCutLetter(): void {
    this.#events.warn(
      `the bucket ${this.#layout.bucket} is unavailable or has no room to spare, so a dead letter keeps only the start ` +
        `of its frame; replay or delete dead letters, or raise the max_bytes of the stream ${this.#layout.stream}`,
    );
  }

  /** Resolves once what `recordPointer` and `remove` began is done. */
  async idle(): Promise<void> {
    while (this.#background.size > 0) await Promise.all(this.#background);
  }

  /** It does not queue, since the upload at the head of the queue may wait for a full bucket. */
  async #reserveForLetter(nuid: string, lease: UploadLease): Promise<boolean> {
    if (await lease.acquire(async (): Promise<void> => {})) return true;
    await this.#release(nuid);
    return false;
  }

  async #waitForRoom(shortage: Shortage): Promise<void> {
    const { bucket, stream } = this.#layout;
    const [cause, remedy] =
      shortage === 'full'
        ? ['is full', 'let consumers catch up, and replay or delete large dead letters']
        : ['has its room reserved by uploads in progress', 'those that are silent for evictAfter are closed'];
    this.#stalled(
      'room',
      `the bucket ${bucket} ${cause}, so large frames wait; ${remedy}; for more room, raise the max_bytes of the stream ${stream}`,
    );
    if (shortage === 'reserved') await this.#idleUploads.markWaiting();
  }

  /**
   * Starts the time that the pointer of an object of that age may wait, or gives false if none is left. The bucket keeps
   * chunks twice as long as the stream keeps a pointer, so an upload and the wait for its pointer's ack may use up one
   * half. The same margin applies to the sweeper's wait for a pointer.
   */
  #awaitPointer(name: string, ageMs: number, { objectAgeMs, overdue }: PlannedPointer): boolean {
    const leftMs = Math.min(objectAgeMs || Infinity, POINTER_WAIT_MS) / 2 - ageMs;
    if (leftMs <= 0) return false;
    const timer = setTimeout((): void => {
      this.#stopTimer(name);
      overdue?.();
    }, leftMs);
    this.#overdueTimers.set(name, timer.unref());
    return true;
  }

  #stopTimer(name: string): void {
    clearTimeout(this.#overdueTimers.get(name));
    this.#overdueTimers.delete(name);
  }

  #stalled(cause: 'storage' | 'room', because: string | undefined): void {
    this.#stalls[cause] = because;
    this.#events.waiting(this.fullBecause);
  }

  async #release(nuid: string): Promise<void> {
    const lease = this.#leases.get(nuid);
    this.#leases.delete(nuid);
    this.#idleUploads.delete(nuid);
    await lease?.release();
  }

  #inBackground(
    what: string,
    attempts: number,
    attempt: (manager: JetStreamManager) => Promise<void>,
  ): Promise<unknown> {
    const task = this.#requests.retry(what, attempts, attempt);
    this.#background.add(task);
    void task.then((): boolean => this.#background.delete(task));
    return task;
  }
}
