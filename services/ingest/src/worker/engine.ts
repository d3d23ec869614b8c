// A worker without its thread, its mailbox or its NATS client: its connections, and its listeners with their outboxes.
// actor.ts runs it on real sockets, and the simulation on modelled ones.
import { SegmentPool, SequenceReader } from '@penstock/pipes';
import { type Config, mayGetNoAcks } from '../config/config.ts';
import { ConnectionTable, type SlotList } from '../state/connection-table.ts';
import { Gauge, WorkerGauges } from '../state/counters.ts';
import type { WorkerListener } from '../state/mailbox.ts';
import { SEGMENT_BYTES } from '../state/memory-plan.ts';
import type { WorkerMemory } from '../state/worker-memory.ts';
import { DRAINING, UNFINISHED_AT_STOP } from './connections/close-reasons.ts';
import { Connection } from './connections/connection.ts';
import { DecompressionBudget } from './connections/decompression-budget.ts';
import { enforceDeadlines } from './connections/enforce-deadlines.ts';
import { FrameBudget } from './connections/frame-budget.ts';
import type { WorkerContext } from './connections/listener-context.ts';
import { askToLeave } from './connections/reconfigure.ts';
import { type ReportTap, WorkerTaps } from './connections/tap/worker-taps.ts';
import { Turn } from './connections/turn.ts';
import { Listeners, type ListenersHost } from './listeners.ts';
import type { Outboxes } from './publish/outboxes.ts';
import { ReceiveArea } from './transports/direct-transport.ts';
import type { Transport } from './transports/transport.ts';

/** A connection that the drain has reset is named in the log if it still holds input this much later. */
const UNFINISHED_AFTER_MS = 150;

/** What the engine needs from outside. The simulation replaces all of it. */
export interface EngineHost extends ListenersHost {
  readonly tapped: ReportTap;
  released(connection: Connection): void;
  /** A drain has begun, and nothing is left to store. This may be called more than once. */
  drained(): void;
}

export class Engine {
  readonly outboxes: Outboxes;
  readonly listeners: Listeners;
  /** By slot. */
  readonly connections = new Map<number, Connection>();
  readonly taps: WorkerTaps;
  readonly #host: EngineHost;
  readonly #context: WorkerContext;
  readonly #gauges: WorkerGauges;
  #isDraining = false;
  #reportUnfinishedAtMs = Infinity;

  constructor(config: Config, memory: WorkerMemory, listeners: readonly WorkerListener[], host: EngineHost) {
    const turn = new Turn(host.timing, (nowMs: number): void => this.#step(nowMs));
    this.#host = host;
    this.#gauges = new WorkerGauges(memory.gauges);
    const budget = new FrameBudget({
      sizeBytes: memory.plan.unfinishedBytes,
      reserveBytes: memory.plan.wholeFrameBytes,
      evictAfterMs: config.evictAfterMs,
      schedule: (): void => turn.schedule(),
    });
    this.taps = new WorkerTaps(this.connections, host.tapped);
    this.#context = {
      taps: this.taps,
      pool: new SegmentPool({ memory: memory.segments, segmentBytes: SEGMENT_BYTES, overflow: true }),
      budget,
      decompression: new DecompressionBudget(budget, config.evictAfterMs),
      reader: new SequenceReader(),
      receiveArea: new ReceiveArea(memory.receiveArea),
      table: new ConnectionTable(memory.table),
      turn,
      nowMs: host.timing.nowMs,
      released: (slot: number): void => this.#release(slot),
    };
    this.listeners = new Listeners(config, memory, listeners, this.#context, host);
    this.outboxes = this.listeners.outboxes;
  }

  /** Whether a drain has nothing left to wait for. */
  get isDrained(): boolean {
    return this.connections.size === 0 && this.outboxes.isDrained(this.#context.nowMs());
  }

  /** Registers a new connection. The supervisor never places more of them than the shared table has slots. */
  open(listener: number, transport: Transport, peer: string): Connection {
    const slot = this.#context.table.claim(listener);
    if (slot === undefined) throw new Error('the connection table is full');
    const connection = new Connection(this.listeners.get(listener), slot, transport, peer);
    this.connections.set(slot, connection);
    if (this.#isDraining) connection.sayGoodbye(DRAINING);
    else if (!this.listeners.isServing(listener)) askToLeave(connection);
    return connection;
  }

  checkDeadlines(slots: SlotList): void {
    const { table } = this.#context;
    const nowMs = this.#context.nowMs();
    for (let at = 0; at < slots.length; at += 2) {
      const slot = slots[at] as number;
      const connection = this.connections.get(slot);
      if (connection !== undefined && table.generation(slot) === slots[at + 1])
        enforceDeadlines(connection, nowMs);
    }
  }

  /** Does the work that depends on time passing: retries, evictions and log summaries. */
  tick(): void {
    const { turn } = this.#context;
    const nowMs = this.#context.nowMs();
    this.#context.budget.evictIdle(nowMs);
    this.#context.decompression.evictIdle(nowMs);
    this.listeners.flushProblems(nowMs);
    this.listeners.removeFlushed();
    this.#host.spool?.tick(nowMs);
    if (this.#isDraining) this.#giveUpDelayedAcks(nowMs);
    if (nowMs >= this.#reportUnfinishedAtMs) this.#reportUnfinished();
    turn.schedule();
  }

  drain(): void {
    this.#isDraining = true;
    this.#host.spool?.beginDrain();
    for (const connection of this.connections.values()) connection.sayGoodbye(DRAINING);
    this.#context.turn.schedule();
  }

  resetConnections(): void {
    if (this.#host.spool !== undefined) this.#host.spool.isStopping = true;
    for (const connection of this.connections.values()) connection.enforceGoodbye();
    this.#reportUnfinishedAtMs = this.#context.nowMs() + UNFINISHED_AFTER_MS;
  }

  /** The supervisor's last log line can only count these connections. */
  #reportUnfinished(): void {
    this.#reportUnfinishedAtMs = Infinity;
    for (const { listener, route, peer, session, input, progress } of this.connections.values()) {
      if (!mayGetNoAcks(route.listener) || (input.bufferedBytes === 0 && progress === undefined)) continue;
      const { code, message } = UNFINISHED_AT_STOP;
      const producer = session.sink?.envelopes.source.producer;
      listener.log.warn({ code, peer, producer }, `${route.listener.name}: ${message}`);
    }
  }

  /** A drain does not wait for the acks of spooled frames. The frames are safe, and those behind them must be read. */
  #giveUpDelayedAcks(nowMs: number): void {
    for (const connection of this.connections.values()) {
      if (!connection.owesAcks) continue;
      const { spool, recordTable } = connection.route.outbox;
      const waitsForDeadLetters =
        recordTable.count === 0 && this.outboxes.deadLetters.spool?.delaysAcks(nowMs);
      if (
        waitsForDeadLetters ||
        spool?.delaysAcks(nowMs) ||
        connection.route.spooledFrames?.delaysAcks(nowMs)
      )
        connection.giveUpAcks();
    }
  }

  #step(nowMs: number): void {
    this.outboxes.step(nowMs);
    this.#context.budget.resumeWaiting();
    this.outboxes.publishCounts(this.#gauges);
    this.#gauges.set(Gauge.PoolUsedBytes, this.#context.pool.usedBytes + this.outboxes.usedBytes);
    if (!this.#isDraining || !this.isDrained) return;
    this.listeners.flushProblems(Infinity);
    this.#host.drained();
  }

  #release(slot: number): void {
    const connection = this.connections.get(slot) as Connection;
    this.connections.delete(slot);
    // Until now the drain counted it by its row in the table.
    if (this.#isDraining && connection.socket.hasDiscardedInput && mayGetNoAcks(connection.route.listener))
      this.#gauges.add(Gauge.ConnectionsCutOff, 1);
    this.#context.table.release(slot);
    this.#host.released(connection);
    if (this.#isDraining) this.#context.turn.schedule();
  }
}
