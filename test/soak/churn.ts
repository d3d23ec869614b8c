import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import { MIB, residentBytes } from '../bench/process-usage.ts';
import { allConfirmed } from '../faults/audit.ts';
import { metricReaches } from '../faults/probes.ts';
import { dataFrame, helloFrame, openSocket, type Service, u32beFrame } from '../harness/index.ts';
import { exactly, type Figure, startPair, under } from './scenario.ts';

const CONNECTIONS = 50_000;
/** Heaps and outboxes reach their working size in these. */
const WARM_UP = 20_000;
const ROUNDS = 10;
const AT_ONCE = 50;
/** A leak of 350 bytes a connection is beyond this. */
const MAX_GROWTH_MIB = 16;

const UNFINISHED = Buffer.alloc(20_000, 'x');

interface Visit {
  readonly listener: string;
  readonly bytes: () => Buffer;
  readonly awaitsReply?: boolean;
}

/** Each is reset in another state: unheard, in the handshake, in a frame, and with a frame unconfirmed. */
const VISITS: readonly Visit[] = [
  { listener: 'frames', bytes: () => Buffer.alloc(0) },
  { listener: 'events', bytes: () => helloFrame().subarray(0, 20) },
  {
    listener: 'frames',
    bytes: () => Buffer.concat([u32beFrame('whole'), u32beFrame('cut')]).subarray(0, -1),
  },
  {
    listener: 'events',
    bytes: () => Buffer.concat([helloFrame(), dataFrame(1, 'whole')]),
    awaitsReply: true,
  },
  {
    listener: 'events',
    bytes: () => Buffer.concat([helloFrame(), dataFrame(1, UNFINISHED).subarray(0, -1)]),
    awaitsReply: true,
  },
];

export async function churn(resources: AsyncDisposableStack): Promise<Figure[]> {
  const listeners = [
    { name: 'events', protocol: 'penstock', maxConnectionsPerAddress: 10_000 },
    { name: 'frames', framing: 'u32be' },
  ];
  const { service } = await startPair(resources, { listeners });
  await comeAndGo(service, WARM_UP);
  const descriptorsBefore = descriptors(service);
  const residentMib = [residentBytes(service.pid) / MIB];
  for (let round = 0; round < ROUNDS; round++) {
    await comeAndGo(service, CONNECTIONS / ROUNDS);
    residentMib.push(residentBytes(service.pid) / MIB);
  }
  // Garbage comes and goes, so the lowest of a few readings is what is held.
  const beforeMib = Math.min(...residentMib.slice(0, 3));
  const afterMib = Math.min(...residentMib.slice(-3));
  return [
    { name: 'connects and resets, after a warm-up', value: CONNECTIONS },
    { name: 'resident memory before, MiB', value: beforeMib },
    under('growth, MiB', afterMib - beforeMib, MAX_GROWTH_MIB),
    exactly('descriptors', descriptors(service), descriptorsBefore),
    exactly('pool bytes in use', await service.metric('penstock_pool_used_bytes'), 0),
    exactly('worker restarts', await service.metric('penstock_worker_restarts_total'), 0),
  ];
}

function descriptors({ pid }: Service): number {
  return readdirSync(`/proc/${pid}/fd`).length;
}

async function comeAndGo(service: Service, count: number): Promise<void> {
  let next = 0;
  const visitor = async (): Promise<void> => {
    while (next < count) {
      const { listener, bytes, awaitsReply } = VISITS[next++ % VISITS.length] as Visit;
      const socket = await openSocket(service.address(listener), {});
      await new Promise((resolve) => socket.write(bytes(), resolve));
      if (awaitsReply) await once(socket, 'data');
      socket.resetAndDestroy();
    }
  };
  await Promise.all(Array.from({ length: AT_ONCE }, visitor));
  await metricReaches(service, 'penstock_connections', 0);
  await allConfirmed(service);
}
