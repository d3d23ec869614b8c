// The supervisor's view of the spool: its size and age, summed over the workers, and the problems that they report.
import type { Logger } from 'pino';
import { type ListenerConfig, usesSpool } from '../../config/config.ts';
import { Gauge } from '../../state/counters.ts';
import type { SpoolProblemKind } from '../../state/mailbox.ts';
import type { SpoolSnapshot } from '../../state/service-view.ts';
import type { RunningListeners } from '../running-listeners.ts';
import { stallOf } from '../snapshot.ts';
import type { WorkerHandle } from '../worker-handle.ts';

const RECOVERED: Readonly<Record<SpoolProblemKind, string>> = {
  blocked: 'the spool works again',
  leftovers: 'NATS takes the frames that were left in the spool',
};

export class SpoolMonitor {
  readonly #maxBytes: number;
  readonly #running: RunningListeners;
  readonly #workers: readonly WorkerHandle[];
  readonly #log: Logger;
  readonly #problems: Readonly<Record<SpoolProblemKind, Map<WorkerHandle, string>>> = {
    blocked: new Map(),
    leftovers: new Map(),
  };

  constructor(running: RunningListeners, workers: readonly WorkerHandle[], log: Logger) {
    this.#maxBytes = running.config.spool?.maxBytes ?? 0;
    this.#running = running;
    this.#workers = workers;
    this.#log = log;
  }

  get unsentBytes(): number {
    return this.#sum(Gauge.SpoolUnsentBytes);
  }

  /** The wall-clock time at which the oldest unsent frame was written, or Infinity. */
  get #oldestMs(): number {
    return Math.min(
      ...this.#workers.map(({ gauges }: WorkerHandle) => gauges.get(Gauge.SpoolOldestMs) || Infinity),
    );
  }

  /** The workers share one disk and one limit, so one worker's problem stands for all. */
  get blockedBecause(): string | undefined {
    return this.#problems.blocked.values().next().value;
  }

  /** Whether some listener's frames would go to disk now, if NATS did not take them. */
  get takesFrames(): boolean {
    const { config } = this.#running;
    return (
      config.listeners.some((listener: ListenerConfig) => usesSpool(config, listener)) &&
      this.blockedBecause === undefined &&
      this.#workers.some(({ isRunning }: WorkerHandle) => isRunning)
    );
  }

  /** Logs a problem that no worker has yet, and the end of the last one. */
  noteProblem(worker: WorkerHandle, kind: SpoolProblemKind, problem: string | undefined): void {
    const problems = this.#problems[kind];
    if (problem !== undefined) {
      if (![...problems.values()].includes(problem)) this.#log.error(problem);
      problems.set(worker, problem);
    } else if (problems.delete(worker) && problems.size === 0) {
      this.#log.info(RECOVERED[kind]);
    }
  }

  /** Its successor reports the problem again, if that lasts. */
  workerDied(worker: WorkerHandle): void {
    for (const problems of Object.values(this.#problems)) problems.delete(worker);
  }

  /** `outage` is why NATS can store no frames, if that is so. Gives undefined if the spool is off. */
  snapshot(outage: string | undefined): SpoolSnapshot | undefined {
    if (this.#maxBytes === 0) return undefined;
    return {
      bytes: this.#sum(Gauge.SpoolBytes),
      unsentBytes: this.unsentBytes,
      maxBytes: this.#maxBytes,
      ageMs: Math.max(0, Date.now() - this.#oldestMs),
      framesSpooled: this.#sum(Gauge.FramesSpooled),
      damagedBytes: this.#sum(Gauge.SpoolDamagedBytes),
      blockedBecause: this.blockedBecause,
      leftoversStalledBecause: this.#problems.leftovers.values().next().value,
      bucketStalledBecause: stallOf(this.#workers, 'large frames'),
      spoolingBecause: this.takesFrames ? outage : undefined,
    };
  }

  #sum(gauge: (typeof Gauge)[keyof typeof Gauge]): number {
    return this.#workers.reduce((total: number, { gauges }: WorkerHandle) => total + gauges.get(gauge), 0);
  }
}
