// Frees what the bucket of large frames no longer needs: objects whose pointers are gone, and the chunks of
// uploads that died. It walks the bucket's descriptions in bounded passes. Every removal is an idempotent purge
// of something that nobody can use again, so any number of instances may sweep at once.
import type { StoredMsg } from '@nats-io/jetstream';
import type { NatsConnection } from '@nats-io/transport-node';
import type { NatsConfig } from '../../config/config.ts';
import { messageOf } from '../../config/problems.ts';
import { BucketLayout, pendingObject, readDescription, trackedObject } from '../../nats/bucket-layout.ts';
import { DENIED_RETRY_MS, isDenied, isUnanswered } from '../../nats/request-errors.ts';
import { OrphanedChunks } from './orphaned-chunks.ts';
import { PendingObjects } from './pending-objects.ts';
import { SweepPass } from './sweep-pass.ts';
import { UnreferencedObjects } from './unreferenced-objects.ts';

const INTERVAL_MS = 5000;
const URGENT_INTERVAL_MS = 250;
const RETRY_MS = 5000;
/** An election fails this many passes, and the stream monitor already logs it. */
const QUIET_FAILURES = 2;
const DESCRIPTIONS_PER_PASS = 128;
/** In the bucket's metadata, set to `true`: streams that this account cannot see hold pointers, so free no object. */
const KEEP_OBJECTS_KEY = 'penstock.keep-objects';

export class ObjectSweeper {
  freedObjects = 0;
  freedUploads = 0;
  readonly #config: Pick<NatsConfig, 'domain' | 'apiPrefix'>;
  readonly #layout: BucketLayout;
  readonly #warn: (message: string) => void;
  #orphans: OrphanedChunks;
  readonly #objects = new UnreferencedObjects();
  readonly #pending = new PendingObjects();
  /** The bucket sequence at which the walk goes on, or 0 between two walks. */
  #cursor = 0;
  #isBusy = false;
  #wasInterrupted = false;
  #lastAtMs = -Infinity;
  #nextAtMs = 0;
  #failures = 0;
  #lastWarning: string | undefined = undefined;
  #hasWarnedOfDenial = false;
  #hasWarnedOfPending = false;
  /** After a denied look-up of a pointer, objects are skipped until then. Orphaned chunks are still freed. */
  #checksObjectsAtMs = -Infinity;

  constructor(config: NatsConfig, warn: (message: string) => void) {
    this.#config = config;
    this.#layout = new BucketLayout(config.stream.name);
    this.#warn = warn;
    this.#orphans = new OrphanedChunks();
  }

  /**
   * Makes a pass if one is due, and never rejects. `connection` is undefined while NATS is down.
   * `isRoomWanted` says that a large frame of this instance waits for the bucket.
   */
  async tick(connection: NatsConnection | undefined, nowMs: number, isRoomWanted: boolean): Promise<void> {
    if (connection === undefined) this.#wasInterrupted = true;
    const isHurried = isRoomWanted && this.#failures === 0;
    const dueAtMs = isHurried ? this.#lastAtMs + URGENT_INTERVAL_MS : this.#nextAtMs;
    if (connection === undefined || this.#isBusy || nowMs < dueAtMs) return;
    this.#isBusy = true;
    this.#lastAtMs = nowMs;
    // Nobody could renew a lease during an outage, so that time does not count against any upload.
    if (this.#wasInterrupted) this.#orphans = new OrphanedChunks();
    this.#wasInterrupted = false;
    try {
      const pass = await SweepPass.open(connection, this.#config, this.#layout, nowMs, isRoomWanted);
      const isProductive = pass !== undefined && (await this.#sweep(pass));
      this.#nextAtMs = nowMs + (isProductive ? URGENT_INTERVAL_MS : INTERVAL_MS);
      this.#failures = 0;
      this.#lastWarning = undefined;
    } catch (error) {
      this.#failures++;
      this.#report(error);
      this.#wasInterrupted = true;
      this.#nextAtMs = nowMs + (isDenied(error) ? DENIED_RETRY_MS : RETRY_MS);
    }
    this.#isBusy = false;
  }

  #report(error: unknown): void {
    const failure = `cannot free unused objects in the bucket ${this.#layout.bucket}`;
    if (isDenied(error)) {
      const advice = 'allow that subject to the NATS user; the service tries again every 10 minutes';
      if (!this.#hasWarnedOfDenial) this.#warn(`${failure}: ${messageOf(error)}; ${advice}`);
      this.#hasWarnedOfDenial = true;
    } else if (!isUnanswered(error) || this.#failures > QUIET_FAILURES) {
      const cause = isUnanswered(error) ? 'JetStream did not answer' : messageOf(error);
      const warning = `${failure}: ${cause}; the service keeps trying`;
      if (warning !== this.#lastWarning) this.#warn(warning);
      this.#lastWarning = warning;
    }
  }

  /** Gives true if the next pass should follow soon. */
  async #sweep(pass: SweepPass): Promise<boolean> {
    const freedBefore = this.freedObjects;
    const keepsObjects = pass.bucket.config.metadata?.[KEEP_OBJECTS_KEY] === 'true';
    await this.#orphans.expireLeases(pass);
    this.#pending.beginPass();
    if (this.#cursor === 0) {
      await this.#orphans.beginWalk(pass);
      this.#cursor = 1;
    }
    for (let count = 0; count < DESCRIPTIONS_PER_PASS && this.#cursor > 0; count++) {
      const message = await pass.nextDescription(this.#cursor);
      if (message === null) {
        this.#cursor = 0;
        this.#objects.endWalk();
        this.#pending.endWalk();
        this.#warnOfPending(pass);
        this.freedUploads += await this.#orphans.endWalk(pass);
      } else {
        const description = readDescription(message);
        this.#orphans.noteObject(description.nuid);
        // The cursor moves first, so an object that cannot be checked does not hide those behind it.
        this.#cursor = message.seq + 1;
        if (!keepsObjects) await this.#freeIfUnused(pass, message, description);
      }
    }
    return this.freedObjects > freedBefore || (pass.isFilling && this.#objects.hasImminent(pass));
  }

  async #freeIfUnused(
    pass: SweepPass,
    message: StoredMsg,
    description: Record<string, unknown>,
  ): Promise<void> {
    if (pass.nowMs < this.#checksObjectsAtMs) return;
    try {
      if (!(await this.#mayFree(pass, message, description))) return;
    } catch (error) {
      if (!isDenied(error)) throw error;
      this.#checksObjectsAtMs = pass.nowMs + DENIED_RETRY_MS;
      return this.#report(error);
    }
    await this.#layout.removeObject(pass.manager, String(description.name));
    this.freedObjects++;
  }

  async #mayFree(
    pass: SweepPass,
    message: StoredMsg,
    description: Record<string, unknown>,
  ): Promise<boolean> {
    const tracked = trackedObject(description);
    if (tracked !== undefined) return this.#objects.mayFree(pass, tracked, message.time.getTime());
    const pending = pendingObject(description);
    if (pending === undefined) return false;
    const origins = await this.#pending.review(pass, pending, message);
    return origins !== undefined && this.#objects.isOutOfReach(pass, pending.nuid, origins);
  }

  #warnOfPending({ nowMs, isRoomWanted }: SweepPass): void {
    const nuids = this.#pending.longWaiting(nowMs);
    if (nuids.length === 0) this.#hasWarnedOfPending = false;
    else if (isRoomWanted && !this.#hasWarnedOfPending) {
      this.#hasWarnedOfPending = true;
      this.#warn(
        `large frames wait while the bucket ${this.#layout.bucket} keeps objects whose pointers have not been seen ` +
          `(${nuids.length}, such as the one whose name ends in ${nuids[0]}); they stay for up to 30 days, since an ` +
          "outbox or a spool may hold their pointers; raise the bucket's max_bytes, and delete them once no process has " +
          'unconfirmed or spooled frames',
      );
    }
  }
}
