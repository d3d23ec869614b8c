import { expect, onTestFinished, test } from 'vitest';
import { load } from '../config-file.ts';
import { MAX_FRAME_BYTES } from './senders.ts';
import { World } from './world.ts';

const FIRST_SEED = Number(process.env.SIMULATION_SEED ?? 1);
const RUNS = Number(process.env.SIMULATION_RUNS ?? (process.env.SIMULATION_SEED ? 1 : 1000));

test('acknowledged and accepted frames survive every mix of faults', async () => {
  const common = { listen: 0, maxFrameSize: MAX_FRAME_BYTES, maxConnections: 10 };
  const listeners = [
    { name: 'events', protocol: 'penstock', ...common },
    { name: 'frames', ...common },
  ];
  const config = load(JSON.stringify({ listeners }));
  const { store } = Atomics;
  const { random } = Math;
  onTestFinished(() => {
    Atomics.store = store;
    Math.random = random;
  });

  const totals = {
    deaths: 0,
    processDeaths: 0,
    drains: 0,
    spooledFrames: 0,
    uncoveredLetters: 0,
    leftoverFiles: 0,
    framesSetAside: 0,
    largeLetters: 0,
  };
  for (let seed = FIRST_SEED; seed < FIRST_SEED + RUNS; seed++) {
    const world = new World(seed, config);
    Math.random = world.chance.next;
    Atomics.store = (cells, index, value) => {
      world.maybeDie();
      return store(cells, index, value);
    };
    await world.run().catch((cause) => {
      throw new Error(`${cause.message}; replay it with SIMULATION_SEED=${seed}`, { cause });
    });
    for (const name in totals) totals[name] += world[name];
  }
  // These show that the runs reach the cases that they are for.
  expect(totals.deaths).toBeGreaterThanOrEqual(RUNS - 100);
  expect(totals.processDeaths - totals.drains).toBeGreaterThanOrEqual(RUNS / 4 - 100);
  expect(totals.drains).toBeGreaterThanOrEqual(RUNS / 4 - 100);
  expect(totals.spooledFrames).toBeGreaterThanOrEqual(RUNS * 4 - 100);
  expect(totals.uncoveredLetters).toBeGreaterThanOrEqual(RUNS / 4 - 100);
  expect(totals.leftoverFiles).toBeGreaterThanOrEqual(RUNS / 4 - 100);
  expect(totals.framesSetAside).toBeGreaterThanOrEqual(RUNS / 40 - 10);
  expect(totals.largeLetters).toBeGreaterThanOrEqual(RUNS / 10 - 50);
}, 600_000);
