// The listeners of one worker, each with its outbox, its route and its share of the budget. It follows the supervisor's
// list of them, which a reload changes.
import type { Reason } from '@penstock/protocol';
import type { Logger } from 'pino';
import { type Config, GRACE_SHARE, type ListenerConfig } from '../config/config.ts';
import { ListenerCounters } from '../state/counters.ts';
import { noteDroppedMemory } from '../state/dropped-memory.ts';
import type { ListenerPhase, WorkerListener } from '../state/mailbox.ts';
import type { MemoryPlan } from '../state/memory-plan.ts';
import { ProblemLog } from '../state/problem-log.ts';
import type { Limits } from '../state/stream-limits.ts';
import { TokenTable } from '../state/token-table.ts';
import type { LingerMemory, WorkerMemory } from '../state/worker-memory.ts';
import type { Connection } from './connections/connection.ts';
import type { ListenerContext, WorkerContext } from './connections/listener-context.ts';
import { ReadWindows } from './connections/read-windows.ts';
import { askToLeave, type Reconfiguration, reconfigure } from './connections/reconfigure.ts';
import type { Timing } from './connections/turn.ts';
import type { Bucket } from './frames/bucket/object-store.ts';
import { PointerTracker } from './frames/pointer-tracker.ts';
import { RefusedRecords } from './frames/refused-records.ts';
import { Route } from './frames/route.ts';
import { SpooledFrames } from './frames/spooled/spooled-frames.ts';
import type { Link } from './publish/link.ts';
import type { Outbox, Refusal } from './publish/outbox.ts';
import { Outboxes, type OutboxesHost, outboxNumberOf } from './publish/outboxes.ts';
import type { PublishAck } from './publish/publish-ack.ts';
import type { Spool } from './publish/spool/spool.ts';

export interface ListenersHost extends Pick<OutboxesHost, 'stalled' | 'recheckStreams'> {
  readonly timing: Timing;
  readonly link: Link;
  readonly bucket: Bucket;
  readonly spool: Spool | undefined;
  readonly log: Logger;
  /** A listener that was being flushed has nothing left on this worker, which has let go of its memory. */
  flushed(listener: number): void;
}

interface Listener {
  readonly context: ListenerContext;
  phase: ListenerPhase;
  revision: number;
}

export class Listeners {
  readonly outboxes: Outboxes;
  readonly #plan: MemoryPlan;
  readonly #context: WorkerContext;
  readonly #host: ListenersHost;
  /** For the frames that earlier processes left in the spool. */
  readonly #leftoverProblems: ProblemLog;
  readonly #byId = new Map<number, Listener>();
  /** These three are by outbox number. */
  readonly #routes = new Map<number, Route>();
  readonly #refusals = new Map<number, RefusedRecords>();
  readonly #pointers = new Map<number, PointerTracker>();
  #config: Config;
  #highestId = -1;
  #limits: Limits | undefined = undefined;
  /** The outbox that each item in the lists of `#limits` is for. */
  #limitedOutboxes: readonly number[] = [];

  constructor(
    config: Config,
    memory: WorkerMemory,
    listeners: readonly WorkerListener[],
    context: WorkerContext,
    host: ListenersHost,
  ) {
    this.#config = config;
    this.#plan = memory.plan;
    this.#context = context;
    this.#host = host;
    this.#leftoverProblems = new ProblemLog(host.log, 'spool: ');
    this.outboxes = new Outboxes(memory, host.link, host.spool, {
      schedule: (): void => context.turn.schedule(),
      stalled: host.stalled,
      recheckStreams: host.recheckStreams,
      refused: (outbox: number, refusal: Refusal): boolean =>
        (this.#refusals.get(outbox) as RefusedRecords).take(refusal),
      pointerAdded: (outbox: number): void => {
        this.#pointers.get(outbox)?.trackNewest();
        this.#routes.get(outbox)?.spooledFrames?.placeholders.trackNewest();
      },
      retired: (outbox: number): void => {
        this.#routes.delete(outbox);
        this.#refusals.delete(outbox);
        this.#pointers.delete(outbox);
      },
      lostDeadLetter: (subject: string): void =>
        host.log.error(
          `NATS refuses a dead letter for ${subject} as too large, so it is lost; raise that limit`,
        ),
    });
    this.update(config, listeners, []);
    this.#adoptLeftovers();
  }

  get(id: number): ListenerContext {
    return (this.#byId.get(id) as Listener).context;
  }

  isServing(id: number): boolean {
    return this.#byId.get(id)?.phase === 'serving';
  }

  update(config: Config, listeners: readonly WorkerListener[], connections: Iterable<Connection>): void {
    this.#config = config;
    const changes = new Map<ListenerContext, Reconfiguration>();
    const leaving = new Set<ListenerContext>();
    for (const wanted of listeners) {
      // The list may still have a listener that this worker has just reported as flushed.
      if (wanted.id > this.#highestId) this.#add(wanted);
      const listener = this.#byId.get(wanted.id);
      if (listener === undefined) continue;
      const { context } = listener;
      const { route } = context;
      const before = { config: route.listener, tokens: route.tokens };
      if (wanted.revision !== listener.revision) {
        this.#refusals.get(outboxNumberOf(wanted.id))?.keepSettings(wanted.config);
        route.reconfigure(wanted.config);
      }
      if (wanted.tokens?.version !== route.tokens?.memory.version) {
        noteDroppedMemory(route.tokens?.sizeBytes ?? 0);
        route.tokens = wanted.tokens && new TokenTable(wanted.tokens);
      }
      if (route.listener !== before.config || route.tokens !== before.tokens) changes.set(context, before);
      if (listener.phase === 'serving' && wanted.phase !== 'serving') leaving.add(context);
      listener.phase = wanted.phase;
      listener.revision = wanted.revision;
      context.graceMs = config.drainTimeoutMs * GRACE_SHARE;
    }
    this.#divideWindows();
    this.#trackPointers();
    this.#context.turn.schedule();
    if (changes.size + leaving.size === 0) return;
    for (const connection of connections) {
      const before = changes.get(connection.listener);
      if (before !== undefined) reconfigure(connection, before);
      if (leaving.has(connection.listener)) askToLeave(connection);
    }
  }

  /** NATS has answered a record of an outbox. */
  answered(outbox: number, record: number, ack: PublishAck): void {
    this.outboxes.answered(outbox, record, ack);
    if (typeof ack !== 'number') return;
    this.#pointers.get(outbox)?.confirmed(record, ack);
    this.#routes.get(outbox)?.spooledFrames?.placeholders.confirmed(record, ack);
  }

  /** `ids` are the listeners that the lists in `limits` are for. */
  setLimits(limits: Limits, ids: readonly number[]): void {
    this.#limits = limits;
    this.#limitedOutboxes = ids.map(outboxNumberOf);
    this.#applyLimits();
  }

  linkChanged(): void {
    this.outboxes.linkChanged();
    for (const { context } of this.#byId.values())
      context.route.limitControlLine(this.outboxes.fatalLineBytes - 1);
    this.#applyLimits();
  }

  /** Sums up repeated log lines. */
  flushProblems(nowMs: number): void {
    for (const { context } of this.#byId.values()) context.problems.flush(nowMs);
    this.#leftoverProblems.flush(nowMs);
  }

  removeFlushed(): void {
    for (const [id, { phase, context }] of this.#byId) {
      const { outbox } = context.route;
      if (phase !== 'serving' && !outbox.publisher.held.isEmpty) this.#lendStoredSubject(context.route);
      if (phase !== 'flushing' || !outbox.isEmpty) continue;
      this.#byId.delete(id);
      this.outboxes.removeListener(id);
      this.#context.budget.removeListener(context.budgetShare);
      this.#divideWindows();
      context.problems.flush(Infinity);
      noteDroppedMemory(outbox.recordTable.ring.bytes.length);
      this.#host.flushed(id);
    }
  }

  /**
   * A failing subject is given up only once another subject works. A listener that has been replaced gets no frames with
   * the corrected one, so it probes with its successor's.
   */
  #lendStoredSubject({ listener, outbox }: Route): void {
    for (const { phase, context } of this.#byId.values()) {
      if (phase !== 'serving' || context.route.listener.name !== listener.name) continue;
      // The successor's senders may all be on other workers. `_` is what an empty key or field gives.
      const example = context.route.template.pattern.replace(/[*>]/g, '_');
      outbox.publisher.held.storedSubject =
        context.route.outbox.publisher.held.storedSubject ?? Buffer.from(example).toString('latin1');
    }
  }

  #applyLimits(): void {
    const limits = this.#limits;
    if (limits === undefined) return;
    this.outboxes.setLimits(limits, this.#limitedOutboxes);
    const maxPayloadBytes = this.#host.link.maxPayloadBytes ?? limits.maxPayloadBytes;
    for (const [number, route] of this.#routes) {
      const streamBytes = limits.listenerBytes[this.#limitedOutboxes.indexOf(number)] ?? Infinity;
      route.setLimits(limits, streamBytes, maxPayloadBytes);
    }
  }

  #add({ id, config, memory, phase, revision }: WorkerListener): void {
    const log = this.#host.log.child({ listener: config.name });
    const problems = new ProblemLog(log, `${config.name}: `);
    const counters = new ListenerCounters(memory.counters);
    this.outboxes.addListener(id, config, memory.outbox, counters);
    const route = this.#createRoute(config, outboxNumberOf(id), counters, problems, memory.outbox.linger);
    route.limitControlLine(this.outboxes.fatalLineBytes - 1);
    const budgetShare = this.#context.budget.addListener((): boolean =>
      route.outbox.isBackedUp(this.#context.nowMs()),
    );
    const windows = new ReadWindows(0, this.#plan.receiveBytes);
    const context = { ...this.#context, id, route, budgetShare, windows, graceMs: 0, log, problems };
    this.#byId.set(id, { context, phase, revision });
    this.#highestId = id;
  }

  #adoptLeftovers(): void {
    const routes = [...this.#routes.values()];
    const totalsOf = (name: string): ListenerCounters =>
      routes.findLast(({ listener }: Route) => listener.name === name)?.counters ??
      new ListenerCounters(ListenerCounters.allocate());
    this.outboxes.adoptLeftovers(totalsOf);
    for (const [number, { name }] of this.outboxes.leftovers) {
      // Such a route takes no frames. It uploads large ones and makes dead letters, under the name of the listener that
      // left the files.
      const delivery = name.kind === 'core' ? 'core' : 'jetstream';
      const listener = {
        ...(this.#config.listeners[0] as ListenerConfig),
        name: name.listener,
        delivery,
      } as const;
      this.#createRoute(listener, number, totalsOf(name.listener), this.#leftoverProblems, undefined);
    }
    this.#trackPointers();
  }

  #trackPointers(): void {
    for (const [number, outbox] of this.outboxes.all) {
      if (outbox.replyPrefix !== undefined && outbox !== this.outboxes.chunks && !this.#pointers.has(number))
        this.#pointers.set(number, new PointerTracker(outbox.recordTable, this.#host.bucket));
    }
  }

  #divideWindows(): void {
    for (const { context } of this.#byId.values())
      context.windows.sizeBytes = this.#plan.readWindowsBytes / this.#byId.size;
  }

  #createRoute(
    listener: ListenerConfig,
    number: number,
    counters: ListenerCounters,
    problems: ProblemLog,
    lingerMemory: LingerMemory | undefined,
  ): Route {
    const route = new Route(listener, this.#config, {
      outbox: this.outboxes.all.get(number) as Outbox,
      deadLetters: this.outboxes.deadLetters,
      chunks: this.outboxes.chunks,
      bucket: this.#host.bucket,
      counters,
      wholeFrameBytes: this.#plan.wholeFrameBytes,
      lingerMemory,
      after: this.#host.timing.after,
      logRejection: ({ code, message }: Reason, peer: string | undefined): void =>
        problems.warn('frames rejected', { code, peer }, message),
    });
    const { spool } = this.#host;
    if (spool !== undefined && route.outbox.spool !== undefined && !route.isCore)
      route.outbox.spooledFrames = route.spooledFrames = new SpooledFrames(route, spool);
    this.#routes.set(number, route);
    this.#refusals.set(
      number,
      new RefusedRecords(route, (): void => route.outbox.step(this.#context.nowMs())),
    );
    return route;
  }
}
