import { ERROR_CODES, type ErrorCode } from '@penstock/protocol';
import {
  type ListenerSnapshot,
  WAITS_FOR,
  type WaitsFor,
  type WorkerSnapshot,
} from '../admin/service-view.ts';
import type { Config, ListenerConfig } from '../config/config.ts';
import { ACK_BOUNDS_SECONDS, Counter, Gauge, type ListenerCounters } from '../memory/counters.ts';
import type { OutboxName } from '../worker/outboxes.ts';
import type { Feeds } from './feeds.ts';
import type { WorkerSeat } from './worker-seat.ts';

export function workerSnapshot(seat: WorkerSeat, config: Config): WorkerSnapshot {
  return {
    index: seat.index,
    running: seat.isRunning,
    natsConnected: seat.natsDownBecause === undefined,
    connections: seat.load,
    restarts: seat.restarts,
    poolUsedBytes: seat.gauges.get(Gauge.PoolUsedBytes),
    poolBudgetBytes: config.memoryPerWorkerBytes,
  };
}

/** `dropped` counts, for each listener, the sockets that never reached a worker. */
export function listenerSnapshots(
  { listeners }: Config,
  seats: readonly WorkerSeat[],
  addresses: readonly string[],
  dropped: readonly number[],
  feeds: Feeds,
): ListenerSnapshot[] {
  const waiting = listeners.map(() => recordOf(WAITS_FOR, () => 0));
  for (const { table } of seats) {
    table.forEach((listener: number, waitsFor: WaitsFor): void => {
      const counts = waiting[listener];
      if (counts !== undefined) counts[waitsFor]++;
    });
  }
  return listeners.map(({ name, protocol, delivery }: ListenerConfig, index: number): ListenerSnapshot => {
    const sum = (read: (counters: ListenerCounters, seat: WorkerSeat) => number): number =>
      seats.reduce((total: number, seat) => total + read(seat.counters[index] as ListenerCounters, seat), 0);
    const total = (counter: Counter): number => sum((counters) => counters.get(counter));
    const closed = recordOf(ERROR_CODES, (code: ErrorCode) => sum((counters) => counters.closed(code)));
    closed.overloaded += dropped[index] ?? 0;
    return {
      name,
      protocol,
      delivery,
      address: addresses[index] ?? '',
      connections: sum((_, seat) => seat.connections(index)),
      waiting: waiting[index] as Record<WaitsFor, number>,
      connectionsTotal: sum((_, seat) => seat.connectionsTotal(index)),
      bytesReceived: total(Counter.BytesReceived),
      framesReceived: total(Counter.FramesReceived),
      framesStored: total(Counter.FramesStored),
      framesUnconfirmed: total(Counter.FramesUnconfirmed),
      largeFramesStored: total(Counter.LargeFramesStored),
      messagesResent: total(Counter.MessagesResent),
      framesRejected: recordOf(ERROR_CODES, (code: ErrorCode) => sum((counters) => counters.rejected(code))),
      connectionsClosed: closed,
      ackSeconds: {
        bounds: ACK_BOUNDS_SECONDS,
        counts: [...ACK_BOUNDS_SECONDS, Infinity].map((_, bucket) =>
          sum((counters) => counters.ackCount(bucket)),
        ),
        sum: total(Counter.AckSecondsSum),
      },
      feedDownBecause: feeds.downBecause(index),
      stalledBecause: stallOf(seats, index) ?? (waiting[index]?.nats ? sideStallOf(seats) : undefined),
    };
  });
}

export function stallOf(seats: readonly WorkerSeat[], outbox: OutboxName): string | undefined {
  return seats.find(({ stalls }: WorkerSeat) => stalls.has(outbox))?.stalls.get(outbox);
}

function sideStallOf(seats: readonly WorkerSeat[]): string | undefined {
  for (const outbox of ['dead letters', 'large frames'] as const) {
    const because = stallOf(seats, outbox);
    if (because !== undefined) return `${outbox}: ${because}`;
  }
  return undefined;
}

function recordOf<Key extends string>(
  keys: readonly Key[],
  valueFor: (key: Key) => number,
): Record<Key, number> {
  return Object.fromEntries(keys.map((key: Key) => [key, valueFor(key)])) as Record<Key, number>;
}
