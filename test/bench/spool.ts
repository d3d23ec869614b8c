// Measures the disk spool: what it costs while NATS is healthy, and how fast it takes frames, and with how much
// memory, while NATS is down. It reads /proc, so it needs Linux. `--help` lists the options.
import { Command, InvalidArgumentError } from 'commander';
import { type Service, tempDir } from '../harness/index.ts';
import { startBroker, waitForCount } from './broker.ts';
import { formatNumber, type Metric, type Sample, type Spread, summarise } from './figures.ts';
import { FrameSource } from './frame-source.ts';
import { startBuiltService } from './gateways.ts';
import { MIB, residentBytes } from './process-usage.ts';
import { measureService } from './throughput.ts';
import { type TurnSettings, textPayload, type Workload } from './workload.ts';

interface Flags {
  readonly rounds: number;
  readonly seconds: number;
  readonly megabytes: number;
}

const MB = 1_000_000;
/** Too large for one message, so each gets a file of its own. */
const LARGE_BYTES = 2 * MB;
const HEALTHY_SIZES_BYTES = [128, 16_384, LARGE_BYTES];
const OUTAGE_SIZES_BYTES = [1024, 16_384, LARGE_BYTES];
const BURSTS = 3;
/** The outage is reported in this many parts of equal size. */
const PARTS = 10;
const MAX_COST_PERCENT = 3;
const MIN_MEGABYTES_PER_SECOND = 100;
/** From the end of the second part on, when the outbox has been filled once. */
const MAX_GROWTH_MIB = 16;

function workloadOf(sizeBytes: number): Workload {
  return { delivery: 'jetstream', payload: textPayload(sizeBytes), connections: 1 };
}

function judge(text: string, isMet: boolean): void {
  console.log(`  ${isMet ? 'ok  ' : 'MISS'} ${text}`);
  if (!isMet) process.exitCode = 1;
}

async function compareHealthy(sizeBytes: number, rounds: number, settings: TurnSettings): Promise<void> {
  console.log(`NATS healthy, ${sizeBytes} B: median (lowest to highest) of ${rounds * BURSTS} bursts`);
  const samples: Record<'without' | 'with', Sample[]> = { without: [], with: [] };
  const order = ['without', 'with'] as const;
  for (let round = 0; round < rounds; round++) {
    // Every other round runs in reverse order, so that drift in the machine's speed favours neither.
    for (const name of round % 2 === 0 ? order : order.toReversed()) {
      await using dir = tempDir();
      const setup = name === 'with' ? { spool: { dir: dir.path } } : {};
      samples[name].push(...(await measureService(workloadOf(sizeBytes), setup, settings)));
    }
  }
  const spreadOf = (name: (typeof order)[number], metric: Metric): Spread =>
    summarise(samples[name])[metric] as Spread;
  const show = ({ median, min, max }: Spread): string =>
    `${formatNumber(median)} (${formatNumber(min)} to ${formatNumber(max)})`;
  for (const name of order) {
    const [rate, cpu] = [spreadOf(name, 'framesPerSecond'), spreadOf(name, 'cpuMicrosPerFrame')];
    console.log(`  ${`${name} the spool`.padEnd(19)}${show(rate)} frames/s, ${show(cpu)} µs of CPU a frame`);
  }
  const ratio = spreadOf('with', 'framesPerSecond').median / spreadOf('without', 'framesPerSecond').median;
  const costPercent = 100 * (1 - ratio);
  const cost = `it costs ${costPercent.toFixed(1)}% of throughput`;
  if (sizeBytes === LARGE_BYTES) console.log(`       ${cost}, since each large frame is written to disk`);
  else judge(`${cost} (under ${MAX_COST_PERCENT})`, costPercent < MAX_COST_PERCENT);
}

async function measureOutage(sizeBytes: number, megabytes: number, settings: TurnSettings): Promise<void> {
  console.log(`NATS frozen, ${sizeBytes} B: MB are of payloads that have been written to the spool`);
  const workload = workloadOf(sizeBytes);
  await using dir = tempDir();
  await using broker = await startBroker('jetstream');
  // Twice the payloads leaves room for each frame's subject and headers.
  const spool = { dir: dir.path, maxBytes: 2 * megabytes * MB };
  await using gateway = await startBuiltService(broker, 'jetstream', { spool }, settings);
  using source = await FrameSource.open(gateway.port, 'plain', workload);
  const service = gateway.process;
  broker.server.pause();

  const frames = Math.ceil((megabytes * MB) / sizeBytes);
  const rateSince = (startMs: number, count: number): number =>
    (count * sizeBytes) / 1000 / (performance.now() - startMs);
  const startMs = performance.now();
  const watch = async (): Promise<number[]> => {
    const residentMib: number[] = [];
    for (let part = 1, spooled = 0; part <= PARTS; part++) {
      const [before, partStartMs] = [spooled, performance.now()];
      spooled = await spooledReaches(service, Math.floor((frames * part) / PARTS));
      residentMib.push(residentBytes(service.pid) / MIB);
      const cells = [
        `${((performance.now() - startMs) / 1000).toFixed(1)} s`,
        `${Math.round((spooled * sizeBytes) / MB)} MB`,
        `${Math.round(rateSince(partStartMs, spooled - before))} MB/s`,
        `${Math.round(residentMib.at(-1) as number)} MiB RSS`,
      ];
      console.log(cells.map((cell: string) => cell.padStart(13)).join(''));
    }
    return residentMib;
  };
  const [residentMib] = await Promise.all([watch(), source.send(frames)]);
  const rate = rateSince(startMs, frames);
  const growthMib = Math.max(...residentMib.slice(1)) - (residentMib[1] as number);
  judge(
    `it takes ${Math.round(rate)} MB/s (at least ${MIN_MEGABYTES_PER_SECOND})`,
    rate >= MIN_MEGABYTES_PER_SECOND,
  );
  judge(`memory grows by ${Math.round(growthMib)} MiB (under ${MAX_GROWTH_MIB})`, growthMib < MAX_GROWTH_MIB);

  broker.server.resume();
  const resumedAtMs = performance.now();
  const stored = await waitForCount(async (): Promise<number> => (await broker.totals()).messages, frames);
  judge(
    `${stored} of ${frames} frames are then stored, at ${Math.round(rateSince(resumedAtMs, frames))} MB/s`,
    stored === frames,
  );
}

function spooledReaches(service: Service, frames: number): Promise<number> {
  return waitForCount(() => service.metric('penstock_spooled_frames_total'), frames);
}

function between(min: number, max: number): (text: string) => number {
  return (text: string): number => {
    if (Number(text) >= min && Number(text) <= max) return Number(text);
    throw new InvalidArgumentError(`Give a number from ${min} to ${max}.`);
  };
}

const { rounds, seconds, megabytes } = new Command('node test/bench/spool.ts')
  .option('--rounds <number>', 'turns with and without the spool', between(1, 100), 6)
  .option('--seconds <number>', 'the length of a timed burst', between(0.1, 60), 1)
  .option('--megabytes <number>', 'how much is sent during an outage', between(100, 20_000), 1000)
  .parse()
  .opts<Flags>();
// Leaving through `exit` lets the harness end the servers and remove their folders.
process.on('SIGINT', (): never => process.exit(130)).on('SIGTERM', (): never => process.exit(143));
const settings: TurnSettings = { seconds, bursts: BURSTS, nodeArgs: [], folder: process.cwd() };
for (const sizeBytes of HEALTHY_SIZES_BYTES) await compareHealthy(sizeBytes, Math.round(rounds), settings);
for (const sizeBytes of OUTAGE_SIZES_BYTES) await measureOutage(sizeBytes, megabytes, settings);
