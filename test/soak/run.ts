// Runs the soak scenarios against the built service, prints their figures, and exits 1 if one misses its target.
import { randomInt } from 'node:crypto';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Argument, Command, InvalidArgumentError } from 'commander';
import { REPOSITORY_ROOT } from '../harness/index.ts';
import { churn } from './churn.ts';
import { darkSenders } from './dark-senders.ts';
import { fleet } from './fleet.ts';
import { flood } from './flood.ts';
import { fullBucket } from './full-bucket.ts';
import { kernelBuffers } from './kernel-buffers.ts';
import { randomFaults } from './random-faults.ts';
import type { Figure, Scenario, Settings } from './scenario.ts';
import { spoolOutages } from './spool-outages.ts';
import { stalledSenders } from './stalled-senders.ts';

const SCENARIOS: Readonly<Record<string, Scenario>> = {
  'fleet-frames': fleet({
    devices: 300,
    framing: 'u32be',
    frameBytes: 200_000,
    bytesPerSecond: 20_000,
    frames: 3,
  }),
  'fleet-lines': fleet({
    devices: 1500,
    framing: 'lines',
    frameBytes: 16_000,
    bytesPerSecond: 4000,
    frames: 6,
  }),
  'fleet-outage': fleet({
    devices: 160,
    framing: 'lines',
    frameBytes: 64_000,
    bytesPerSecond: 16_000,
    frames: 8,
    outageMs: 22_000,
  }),
  'fleet-oversized': fleet({
    devices: 300,
    framing: 'u32be',
    frameBytes: 512_000,
    bytesPerSecond: 80_000,
    frames: 2,
  }),
  dark: darkSenders,
  flood: flood({ framing: 'u32be', healthyBytes: 100_000, recoveryMs: 0 }),
  'flood-large': flood({ framing: 'u32be', healthyBytes: 512_000, recoveryMs: 30_000 }),
  'flood-lines': flood({ framing: 'lines', healthyBytes: 100_000, recoveryMs: 30_000 }),
  'flood-known': flood({
    framing: 'lines',
    healthyBytes: 100_000,
    recoveryMs: 30_000,
    startsWithFrame: true,
  }),
  stalled: stalledSenders,
  churn,
  kernel: kernelBuffers,
  faults: randomFaults,
  spool: spoolOutages,
  'spool-bucket': fullBucket,
};
/** What any scenario may take beyond the duration of the random faults. */
const ALLOWANCE_MS = 600_000;

function wholeNumber(text: string): number {
  if (!/^[1-9]\d{0,8}$/.test(text)) throw new InvalidArgumentError('Give a whole number from 1 up.');
  return Number(text);
}

function print({ name, value, target }: Figure): void {
  const amount = value.toLocaleString('en-US', { maximumFractionDigits: 1 });
  const verdict = target === undefined ? '' : `  ${target.isMet ? 'ok  ' : 'MISS'} (${target.text})`;
  console.log(`  ${name.padEnd(58)}${amount.padStart(12)}${verdict}`);
}

async function passes(name: string, settings: Settings): Promise<boolean> {
  console.log(name);
  await using resources = new AsyncDisposableStack();
  const limitMs = ALLOWANCE_MS + (name === 'faults' ? settings.durationMs : 0);
  try {
    const figures = await Promise.race([(SCENARIOS[name] as Scenario)(resources, settings), sleep(limitMs)]);
    if (figures === undefined) throw new Error(`it did not finish in ${limitMs / 1000} s`);
    figures.forEach(print);
    return figures.every(({ target }: Figure) => target?.isMet !== false);
  } catch (error) {
    console.log('  MISS', error);
    return false;
  }
}

const command = new Command('npm run soak --')
  .addArgument(new Argument('[scenario...]', 'all of them by default').choices(Object.keys(SCENARIOS)))
  .option('--seed <number>', 'repeats the random faults and radio gaps', wholeNumber)
  .option('--duration <seconds>', 'how long the random faults last', wholeNumber, 300)
  .exitOverride(({ exitCode }) => process.exit(exitCode === 0 ? 0 : 2))
  .parse();
if (process.platform !== 'linux') command.error('the soak reads /proc, so it needs Linux');
if (!existsSync(join(REPOSITORY_ROOT, 'dist/penstock.js')))
  command.error('dist/ is missing; run npm run build');

// Leaving through `exit` lets the harness end the servers.
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1));

const { seed = randomInt(1, 1e9), duration } = command.opts<{ seed?: number; duration: number }>();
console.log(`--seed ${seed} --duration ${duration}`);
const missed: string[] = [];
for (const name of command.args.length > 0 ? command.args : Object.keys(SCENARIOS)) {
  if (!(await passes(name, { seed, durationMs: duration * 1000 }))) missed.push(name);
}
console.log(missed.length === 0 ? 'every target is met' : `missed: ${missed.join(', ')}`);
process.exit(missed.length === 0 ? 0 : 1);
