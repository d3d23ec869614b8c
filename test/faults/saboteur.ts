// Preloaded into every thread of the service with --import. It takes its orders from stdin, one a line.
import { subscribe } from 'node:diagnostics_channel';
import { createInterface } from 'node:readline';
import {
  getEnvironmentData,
  isMainThread,
  setEnvironmentData,
  threadId,
  type Worker,
} from 'node:worker_threads';
import type { Curse, Order, WorkerFault } from './worker-faults.ts';

const CURSE = 'curse';
const channel = new BroadcastChannel('saboteur');
channel.unref();

const FAULTS: Readonly<Record<Exclude<WorkerFault, 'terminate'>, () => void>> = {
  throw(): void {
    throw new Error('sabotage');
  },
  exit: (): void => process.exit(7),
  heap(): void {
    for (const hoard: number[][] = []; ; ) hoard.push(new Array<number>(100_000).fill(0.5));
  },
  hang(): void {
    for (;;);
  },
};

function takeOrders(): void {
  const threads = new Set<Worker>();
  process.on('worker', (thread: Worker): void => {
    threads.add(thread.once('exit', () => threads.delete(thread)));
  });
  createInterface({ input: process.stdin }).on('line', (line: string): void => {
    const { fault, victims, curse }: Order = JSON.parse(line);
    setEnvironmentData(CURSE, curse as Curse);
    for (const thread of [...threads].slice(0, victims === 'all' ? undefined : 1)) {
      if (fault === 'terminate') void thread.terminate();
      else channel.postMessage({ fault, victim: thread.threadId });
    }
  });
}

function awaitFate(): void {
  const curse = getEnvironmentData(CURSE) as Curse | undefined;
  if (curse === 'while loading') FAULTS.throw();
  if (curse === 'once running') subscribe('net.client.socket', () => setImmediate(FAULTS.throw));
  channel.onmessage = ({ data }: MessageEvent): void => {
    if (data.victim === threadId) setImmediate(FAULTS[data.fault as keyof typeof FAULTS]);
  };
}

if (isMainThread) takeOrders();
else awaitFate();
