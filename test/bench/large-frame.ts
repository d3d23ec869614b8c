// Sends one frame from a file through the built producer, service and consumer, and reports how much
// each process grows: its peak resident memory, less what it held just before. It reads /proc, so it needs Linux.
//
//   node test/bench/large-frame.ts [MiB…]
import { createHash, randomBytes } from 'node:crypto';
import { appendFileSync, readFileSync } from 'node:fs';
import { stripTypeScriptTypes } from 'node:module';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { pathToFileURL } from 'node:url';
import { Producer } from '@penstock/client';
import { REPOSITORY_ROOT, run, startNats, startService, type TempDir, tempDir } from '../harness/index.ts';
import type { PeerReport } from './large-frame-peer.ts';

interface LargeFrameFigures {
  readonly frameMiB: number;
  readonly producerGrowthMiB: number;
  readonly serviceGrowthMiB: number;
  readonly consumerGrowthMiB: number;
  readonly sendMiBPerSecond: number;
  readonly readMiBPerSecond: number;
  /** The time to ack of small frames that share the worker with the large one. */
  readonly smallMedianMs: number;
  readonly smallSlowestMs: number;
}

const MIB = 1024 * 1024;
const DEFAULT_SIZES_MIB = [256, 2560];
const MAX_GROWTH_MIB = 96;
const SMALL_FRAME_PAUSE_MS = 10;

async function measureLargeFrame(frameMiB: number): Promise<LargeFrameFigures> {
  await using dir = tempDir();
  const file = join(dir.path, 'frame.bin');
  const peer = writePeer(dir);
  const sha256 = writeRandomFile(file, frameMiB);
  await using nats = await startNats();
  const listeners = [{ name: 'events', protocol: 'penstock', maxFrameSize: '4000MiB' }];
  await using service = await startService({ workers: 1, nats: { servers: [nats.url] }, listeners });

  const restingBytes = memoryOf(service.pid, 'VmRSS');
  const sending = runPeer(peer, 'produce', service.address(), file);
  const [producer, smallMs] = await Promise.all([sending, timeSmallFrames(service.address(), sending)]);
  const serviceGrowthBytes = memoryOf(service.pid, 'VmHWM') - restingBytes;
  const consumer = await runPeer(peer, 'consume', nats.url);
  if (consumer.sha256 !== sha256) throw new Error(`sent SHA-256 ${sha256}, and read ${consumer.sha256}`);
  return {
    frameMiB,
    producerGrowthMiB: Math.ceil(producer.growthBytes / MIB),
    serviceGrowthMiB: Math.ceil(serviceGrowthBytes / MIB),
    consumerGrowthMiB: Math.ceil(consumer.growthBytes / MIB),
    sendMiBPerSecond: Math.round(frameMiB / producer.seconds),
    readMiBPerSecond: Math.round(frameMiB / consumer.seconds),
    smallMedianMs: Math.ceil(smallMs[smallMs.length >> 1] ?? Number.NaN),
    smallSlowestMs: Math.ceil(smallMs.at(-1) ?? Number.NaN),
  };
}

function writeRandomFile(file: string, sizeMiB: number): string {
  const hash = createHash('sha256');
  for (let written = 0; written < sizeMiB; written++) {
    const block = randomBytes(MIB);
    hash.update(block);
    appendFileSync(file, block);
  }
  return hash.digest('hex');
}

/** The peers run the built library as plain JavaScript, so that the type stripper's memory is not counted. */
function writePeer(dir: TempDir): string {
  const source = readFileSync(join(import.meta.dirname, 'large-frame-peer.ts'), 'utf8');
  const library = pathToFileURL(join(REPOSITORY_ROOT, 'dist/lib/client.js'));
  return dir.write(
    'peer.mjs',
    stripTypeScriptTypes(source).replace("'@penstock/client'", JSON.stringify(library)),
  );
}

async function runPeer(peer: string, role: 'produce' | 'consume', ...args: string[]): Promise<PeerReport> {
  const { status, stdout, stderr } = await run(process.execPath, [peer, role, ...args]);
  if (status !== 0) throw new Error(`cannot ${role}: ${stderr}`);
  return JSON.parse(stdout);
}

/** In rising order. */
async function timeSmallFrames(to: string, until: Promise<unknown>): Promise<number[]> {
  await using producer = new Producer({ to });
  await producer.connect();
  const timesMs: number[] = [];
  let isOver = false;
  void Promise.allSettled([until]).then(() => {
    isOver = true;
  });
  while (!isOver) {
    const startMs = performance.now();
    await producer.send('small');
    timesMs.push(performance.now() - startMs);
    await sleep(SMALL_FRAME_PAUSE_MS);
  }
  return timesMs.sort((one, other) => one - other);
}

function memoryOf(pid: number, field: 'VmRSS' | 'VmHWM'): number {
  const status = readFileSync(`/proc/${pid}/status`, 'utf8');
  return 1024 * Number(new RegExp(`${field}:\\s*(\\d+)`).exec(status)?.[1]);
}

const sizesMiB = process.argv.length > 2 ? process.argv.slice(2).map(Number) : DEFAULT_SIZES_MIB;
if (!sizesMiB.every((size) => Number.isInteger(size) && size >= 1 && size <= 4000)) {
  throw new RangeError('give each size as a whole number of MiB, from 1 to 4000');
}
for (const sizeMiB of sizesMiB) {
  const figures = await measureLargeFrame(sizeMiB);
  console.log(JSON.stringify(figures, null, 2));
  const { producerGrowthMiB, serviceGrowthMiB, consumerGrowthMiB } = figures;
  if (!(Math.max(producerGrowthMiB, serviceGrowthMiB, consumerGrowthMiB) <= MAX_GROWTH_MIB)) {
    console.error(`a process grew by more than ${MAX_GROWTH_MIB} MiB`);
    process.exitCode = 1;
  }
}
