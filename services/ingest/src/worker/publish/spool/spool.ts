// One worker's part of the disk spool. It hands out the files that were left over, keeps the limit that all workers
// share, syncs what was written, and reports what goes wrong. outbox-spool.ts decides what goes to disk.
import type { Logger } from 'pino';
import { formatBytes, KIB, MIB } from '../../../config/units.ts';
import { Gauge, WorkerGauges } from '../../../state/counters.ts';
import type { SpoolProblemKind } from '../../../state/mailbox.ts';
import { ProblemLog } from '../../../state/problem-log.ts';
import type { StagingMemory } from '../../../state/worker-memory.ts';
import { FIRST_PROBE_NUMBER } from '../held-records.ts';
import type { Outbox, SpoolHooks } from '../outbox.ts';
import { type Disk, describeFault } from './disk.ts';
import type { FileOrigin } from './file-format.ts';
import { FileQueue, type QueueHost } from './file-queue.ts';
import { FrameFiles, type FrameFilesHost } from './frame-files.ts';
import { OutboxSpool, type OutboxSpoolHost } from './outbox-spool.ts';
import { findLeftovers, type SpoolFile } from './spool-file.ts';

const MIN_FILE_BYTES = 4 * KIB;
const MAX_FILE_BYTES = 64 * MIB;
/** Space comes back a file at a time, so the limit should hold many files. */
const FILES_PER_LIMIT = 16;
/** A spool that is read as fast as it is filled stays near its limit. It is reported as full until it is below this. */
const FULL_UNTIL_SHARE = 0.75;
/** A drain may pass the limit by this share of it, or by that minimum, to read what paused senders have written. */
const DRAIN_EXTRA_SHARE = 0.25;
const MIN_DRAIN_EXTRA_BYTES = 64 * MIB;
/** A disk fault that has not come again for this long is over, or no longer matters. */
const FAULT_LASTS_MS = 2000;
const SYNC_INTERVAL_MS = 1000;
const RECORDS_PER_THREAD = 2 ** 36;
/** The size of an outbox that only sends the pointers of leftover large frames. It holds one with the longest subject. */
const POINTERS_RING_BYTES = 256 * KIB;

export interface SpoolOptions {
  readonly disk: Disk;
  readonly maxBytes: number;
  readonly worker: number;
  /** The gauges of all workers, in the order of their numbers. */
  readonly allGauges: readonly SharedArrayBuffer[];
  readonly log: Logger;
  wallMs(): number;
  /** Gives a problem, and then undefined once there is none of that kind. */
  report(kind: SpoolProblemKind, problem: string | undefined): void;
}

/** An outbox, as the names of its files give it. */
export type QueueName = Omit<FileOrigin, 'worker'>;

export class Spool implements QueueHost, OutboxSpoolHost, FrameFilesHost {
  readonly disk: Disk;
  readonly frameFiles: FrameFiles;
  readonly maxBytes: number;
  readonly fileBytes: number;
  /** Where outboxes for leftovers start their record numbers, so that a late ack to a dead thread matches none. */
  readonly firstLeftoverRecord: number;
  isFull = false;
  isDraining = false;
  isStopping = false;
  readonly #options: SpoolOptions;
  readonly #gauges: WorkerGauges;
  readonly #allGauges: readonly WorkerGauges[];
  readonly #problems: ProblemLog;
  readonly #attached = new Map<OutboxSpool, QueueName>();
  /** Why NATS does not take the leftovers of listeners that have no outbox for them, by listener. */
  readonly #stalls = new Map<string, string>();
  readonly #unsynced = new Set<string>();
  readonly #reported = new Map<SpoolProblemKind, string | undefined>();
  #limitBytes: number;
  #leftovers: SpoolFile[];
  #nextNumber: number;
  #deadLetters: OutboxSpool | undefined = undefined;
  #fault: { readonly message: string; readonly untilMs: number } | undefined = undefined;
  #wasFull = false;
  #syncing: Promise<void> | undefined = undefined;
  #syncAtMs = 0;

  constructor(options: SpoolOptions) {
    const { disk, maxBytes, worker, allGauges, log } = options;
    const listed = disk.list();
    const { files, nextNumber } = findLeftovers(disk, listed, worker, allGauges.length, log);
    this.disk = disk;
    this.maxBytes = maxBytes;
    this.fileBytes = Math.min(
      MAX_FILE_BYTES,
      Math.max(MIN_FILE_BYTES, maxBytes / allGauges.length / FILES_PER_LIMIT),
    );
    this.#options = options;
    this.#limitBytes = maxBytes;
    this.#allGauges = allGauges.map((cells: SharedArrayBuffer) => new WorkerGauges(cells));
    this.#gauges = this.#allGauges[worker] as WorkerGauges;
    this.#gauges.set(Gauge.SpoolBytes, 0);
    this.#gauges.set(Gauge.SpoolUnsentBytes, 0);
    this.#gauges.add(Gauge.Generation, 1);
    this.firstLeftoverRecord = (this.#gauges.get(Gauge.Generation) * RECORDS_PER_THREAD) % FIRST_PROBE_NUMBER;
    this.#problems = new ProblemLog(log, 'spool: ');
    this.#leftovers = files;
    this.frameFiles = new FrameFiles(this, worker, this.#problems);
    this.#nextNumber = Math.max(nextNumber, this.frameFiles.findLeftovers(listed, allGauges.length, log) + 1);
  }

  /** Whether some leftovers need JetStream's acks, whatever the listeners are now. */
  get needsAcks(): boolean {
    const hasFrameFiles = this.frameFiles.unadoptedListeners.length > 0;
    return hasFrameFiles || this.#leftovers.some(({ name }: SpoolFile) => name.kind !== 'core');
  }

  get hasLittleUnsent(): boolean {
    return this.#total(Gauge.SpoolUnsentBytes) < this.#limitBytes / 2;
  }

  /** An outbox that would take leftovers for which none is attached yet, or undefined if there are no such files. */
  get unclaimed(): QueueName | undefined {
    const [first] = this.#leftovers;
    if (first === undefined) {
      return this.frameFiles.unadoptedListeners
        .map(
          (listener: string): QueueName => ({ listener, kind: 'jetstream', ringBytes: POINTERS_RING_BYTES }),
        )
        .find(
          (name: QueueName) => !this.#attached.values().some((each: QueueName) => isSameQueue(each, name)),
        );
    }
    const same = this.#leftovers.filter(({ name }: SpoolFile) => isSameQueue(name, first.name));
    return { ...first.name, ringBytes: Math.max(...same.map(({ name }: SpoolFile) => name.ringBytes)) };
  }

  /** Gives the outbox a queue on disk, which starts with those of its leftovers whose records are sure to fit it. */
  attach(
    outbox: Outbox,
    { listener, kind }: Omit<QueueName, 'ringBytes'>,
    memory: StagingMemory,
  ): OutboxSpool {
    const origin = {
      listener,
      kind,
      worker: this.#options.worker,
      ringBytes: outbox.recordTable.ring.bytes.length,
    };
    const fits = ({ name }: SpoolFile): boolean =>
      isSameQueue(name, origin) && name.ringBytes <= origin.ringBytes;
    const spool = new OutboxSpool(
      outbox,
      memory,
      new FileQueue(origin, this.#leftovers.filter(fits), this),
      this,
    );
    this.#leftovers = this.#leftovers.filter((file: SpoolFile) => !fits(file));
    this.#attached.set(spool, origin);
    if (kind === 'dead') this.#deadLetters ??= spool;
    outbox.spool = spool;
    return spool;
  }

  detach(spool: OutboxSpool): void {
    this.#attached.delete(spool);
  }

  /** Raises the limit for a drain. The new one does not depend on the present size, so repeated stops cannot add up. */
  beginDrain(): void {
    const { maxBytes } = this;
    this.isDraining = true;
    this.#limitBytes = maxBytes + Math.max(MIN_DRAIN_EXTRA_BYTES, maxBytes * DRAIN_EXTRA_SHARE);
    this.resized(0);
  }

  /** Does the work that depends on time, and on the other workers. */
  tick(nowMs: number): void {
    let oldestSeconds = this.frameFiles.oldestSeconds ?? Infinity;
    for (const spool of this.#attached.keys())
      oldestSeconds = Math.min(oldestSeconds, spool.oldestSeconds ?? Infinity);
    this.#gauges.set(Gauge.SpoolOldestMs, oldestSeconds < Infinity ? oldestSeconds * 1000 : 0);
    this.resized(0);
    this.frameFiles.tick(nowMs);
    if (nowMs >= (this.#fault?.untilMs ?? Infinity)) this.#fault = undefined;
    this.#report();
    this.#problems.flush(nowMs);
    if (nowMs < this.#syncAtMs || this.#syncing !== undefined) return;
    this.#syncAtMs = nowMs + SYNC_INTERVAL_MS;
    void this.sync();
  }

  /** Resolves once all that was written so far would survive a loss of power, or the failure is logged. */
  async sync(): Promise<void> {
    while (this.#syncing !== undefined) await this.#syncing;
    if (this.#unsynced.size === 0) return;
    this.#syncing = this.disk.sync([...this.#unsynced]).catch((error: Error): void => {
      const message = `cannot sync ${this.disk.path} (${error.message}), so a loss of power may lose frames; check the disk`;
      this.#problems.warn('disk operations failed', {}, message);
    });
    this.#unsynced.clear();
    await this.#syncing;
    this.#syncing = undefined;
  }

  hasBacklog(listener: string): boolean {
    for (const [spool, name] of this.#attached)
      if (name.listener === listener && spool.isOverflowing) return true;
    return this.#leftovers.some(({ name }: SpoolFile) => name.listener === listener);
  }

  /** Whether that listener has another outbox than `own` with records to send, as after its outbox has shrunk. */
  hasOtherRecords(listener: string, own: SpoolHooks | undefined): boolean {
    return this.#attached
      .entries()
      .some(([spool, name]) => name.listener === listener && spool !== own && !spool.isEmpty);
  }

  leftoversStalled(listener: string, because: string | undefined): void {
    if (because === undefined) this.#stalls.delete(listener);
    else
      this.#stalls.set(
        listener,
        `the frames that ${listener} left in the spool cannot be stored: ${because}`,
      );
  }

  // Called by the queues and their outboxes.

  nextNumber(): number {
    return this.#nextNumber++;
  }

  wallSeconds(): number {
    return Math.floor(this.#options.wallMs() / 1000);
  }

  spooled(frames: number): void {
    this.#gauges.add(Gauge.FramesSpooled, frames);
  }

  resized(byBytes: number): void {
    this.#gauges.add(Gauge.SpoolBytes, byBytes);
    const totalBytes = this.#total(Gauge.SpoolBytes);
    this.isFull = totalBytes >= this.#limitBytes;
    this.#wasFull = this.isFull || (this.#wasFull && totalBytes >= this.maxBytes * FULL_UNTIL_SHARE);
    this.frameFiles.resized();
  }

  unsentChanged(byBytes: number): void {
    this.#gauges.add(Gauge.SpoolUnsentBytes, byBytes);
  }

  wrote({ text }: Pick<SpoolFile, 'text'>): void {
    this.#unsynced.add(text);
  }

  saveDeadLetters(nowMs: number): boolean {
    return this.#deadLetters?.save(nowMs) ?? true;
  }

  failed(action: 'write' | 'read', error: unknown, nowMs: number): void {
    const cause = `cannot ${action} the spool in ${this.disk.path} (${describeFault(error)})`;
    const message =
      action === 'write'
        ? `${cause}, so frames wait in memory, and then their senders are paused; free space or repair the disk`
        : `${cause}; repair the disk, or move that file away to go on without its frames`;
    // Each retry names another new file, which is no news.
    const isSame = this.#fault?.message.startsWith(message.slice(0, message.indexOf(',')));
    this.#fault = {
      message: isSame ? (this.#fault?.message as string) : message,
      untilMs: nowMs + FAULT_LASTS_MS,
    };
    this.#report();
  }

  cleanUpFailed(error: unknown): void {
    const message = `cannot record what NATS has confirmed (${describeFault(error)}), so the next start may send those frames again; check the disk`;
    this.#problems.warn('disk operations failed', {}, message);
  }

  damaged(file: SpoolFile, offset: number, sizeBytes: number): void {
    const message =
      offset + sizeBytes === file.sizeBytes
        ? `the last ${sizeBytes} bytes of a file are no whole record, as when the process or the machine stops during a write; they are skipped`
        : `${sizeBytes} bytes of a file are damaged, and the frames in them are lost; the rest is sent. Check the disk`;
    this.countDamage(sizeBytes);
    this.#problems.warn('damaged places skipped', { file: file.text, offset }, message);
  }

  countDamage(sizeBytes: number): void {
    this.#gauges.add(Gauge.SpoolDamagedBytes, sizeBytes);
  }

  /** Over all workers. */
  #total(gauge: typeof Gauge.SpoolBytes | typeof Gauge.SpoolUnsentBytes): number {
    let total = 0;
    for (const gauges of this.#allGauges) total += gauges.get(gauge);
    return total;
  }

  #report(): void {
    const full = `the spool has reached spool.maxBytes (${formatBytes(this.maxBytes)}), so senders are paused until NATS takes frames; restore NATS, or raise that limit`;
    this.#reportChange('blocked', this.#fault?.message ?? (this.#wasFull ? full : undefined));
    this.#reportChange('leftovers', this.#stalls.values().next().value);
  }

  #reportChange(kind: SpoolProblemKind, problem: string | undefined): void {
    if (problem === this.#reported.get(kind)) return;
    this.#reported.set(kind, problem);
    this.#options.report(kind, problem);
  }
}

function isSameQueue(a: QueueName, b: QueueName): boolean {
  return a.listener === b.listener && a.kind === b.kind;
}
