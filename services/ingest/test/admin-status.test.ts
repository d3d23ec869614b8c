import { describe, expect, test } from 'vitest';
import { bytes, duration, latency } from '../src/supervisor/admin/page/format.ts';
import { ratesBetween } from '../src/supervisor/admin/page/rates.ts';
import { statusOf } from '../src/supervisor/admin/status.ts';
import { byCode, listener, spool, waiting, worker } from './fake-service-view.ts';

const NOW = 1_000_000;
const snapshot = (changes) => ({
  uptimeMs: 0,
  listeners: [listener()],
  workers: [worker()],
  streams: [],
  problems: [],
  reloads: {},
  ...changes,
});
const titles = (changes, notReady) =>
  statusOf(snapshot(changes), notReady, NOW).findings.map(({ level, title }) => `${level} ${title}`);

describe('findings', () => {
  test('a healthy service has none, also with frames under way', () => {
    expect(titles({ listeners: [listener({ waiting: waiting({ nothing: 3, frame: 2 }) })] })).toEqual([]);
  });

  test('a cause is named once, and not again through its effects', () => {
    const listeners = [listener({ stalledBecause: 'full', waiting: waiting({ nats: 4 }) })];
    expect(titles({ listeners })).toEqual(['error events: NATS is not taking frames']);
    expect(titles({ workers: [worker({ natsConnected: false })] }, 'no NATS')).toEqual([
      'error Not ready for new connections',
    ]);
  });

  test('the spool is named when it takes over, lags, is blocked or was damaged', () => {
    const workers = [worker({ natsConnected: false })];
    expect(titles({ spool: spool({ bytes: 100, ageMs: 200 }) })).toEqual([]);
    expect(
      titles({ workers, outage: 'no NATS', spool: spool({ ageMs: 9000, spoolingBecause: 'no NATS' }) }),
    ).toEqual(['error NATS stores nothing, so frames go to disk']);
    expect(titles({ workers, spool: spool({ blockedBecause: 'full' }) }, 'no NATS')).toEqual([
      'error Not ready for new connections',
      'error The spool is blocked',
    ]);
    expect(titles({ spool: spool({ ageMs: 9000, damagedBytes: 1200 }) })).toEqual([
      'warn Frames wait on disk',
      'warn 1,200 bytes of the spool were damaged',
    ]);
  });

  test.each([
    [{}, {}, /Try pack: /],
    [{ outage: 'no NATS' }, {}, /^NATS stores nothing, and this listener does not use a spool/],
    [{ workers: [worker({ natsConnected: false })] }, {}, /^A worker is cut off/],
    [
      { outage: 'no NATS', spool: spool({ blockedBecause: 'full' }) },
      { usesSpool: true },
      /spool is blocked/,
    ],
    [{ outage: 'no NATS', spool: spool() }, { usesSpool: true }, /a large frame that the spool cannot hold/],
  ])('a wait for NATS is put down to its cause: %#', (changes, settings, cause) => {
    const listeners = [listener({ ...settings, waiting: waiting({ nats: 1 }) })];
    const { findings } = statusOf(snapshot({ ...changes, listeners }), undefined, NOW);
    expect(findings.at(-1).detail).toMatch(cause);
  });

  test('workers and paused connections are named', () => {
    const workers = [
      worker({ running: false }),
      worker({ index: 1, natsConnected: false }),
      worker({ index: 2 }),
    ];
    const listeners = [listener({ waiting: waiting({ nats: 1, memory: 2, peer: 3 }) })];
    expect(titles({ workers, listeners })).toEqual([
      'warn Worker 0 is down',
      'warn Worker 1 is cut off from NATS',
      'warn events: 1 connection waits for NATS',
      'warn events: 2 connections wait for memory',
      'warn events: 3 connections wait for the peer',
    ]);
  });

  test('a logged problem counts for a minute, in its newest words, and keeps its hint after that', () => {
    const problem = (ageMs, code, message) => ({
      time: NOW - ageMs,
      level: 'warn',
      listener: 'events',
      code,
      message,
    });
    const problems = [
      problem(1, 'bad-hello', 'events: newest'),
      problem(2, 'bad-hello', 'older'),
      problem(3, 'constructor', 'no code of ours'),
      problem(60_001, 'unauthorized', 'past'),
    ];
    const status = statusOf(snapshot({ problems }), undefined, NOW);
    expect(status.findings).toEqual([
      {
        level: 'warn',
        title: 'events: bad-hello in the last minute',
        detail: 'newest',
        listener: 'events',
        code: 'bad-hello',
      },
    ]);
    expect(status.problems[2].hint).toBeUndefined();
    expect(status.problems[3].hint).toContain('token');
  });
});

describe("the page's figures", () => {
  const before = snapshot({
    uptimeMs: 1000,
    listeners: [listener({ framesStored: 10 }), listener({ name: 'b' })],
  });
  const ackSeconds = { bounds: [0.001, 0.01, 1], counts: [0, 98, 0, 2], sum: 9 };
  const after = snapshot({
    uptimeMs: 3000,
    listeners: [
      listener({ framesStored: 110, ackSeconds }),
      listener({ name: 'b', framesStored: 20, framesRejected: byCode({ refused: 2, undecodable: 4 }) }),
    ],
  });

  test('rates are per second, for all listeners or for one', () => {
    expect(ratesBetween(before, after)).toMatchObject({ stored: 60, rejected: 3 });
    expect(ratesBetween(before, after, 'b')).toMatchObject({ stored: 10, medianAckSeconds: null });
    expect(ratesBetween(after, after)).toMatchObject({ stored: 0, p99AckSeconds: null });
    const withOnlyB = { ...after, listeners: after.listeners.filter(({ name }) => name === 'b') };
    expect(ratesBetween(before, withOnlyB).stored).toBe(10);
  });

  test('quantiles are interpolated, and stop at the highest bound', () => {
    const { medianAckSeconds, p99AckSeconds } = ratesBetween(before, after);
    expect(medianAckSeconds).toBeCloseTo(0.001 + (0.009 * 50) / 98, 9);
    expect(p99AckSeconds).toBe(1);
  });

  test('units change at their bounds', () => {
    expect([0, 0.4, 1024, 64 * 2 ** 20].map(bytes)).toEqual(['0 B', '0.4 B', '1 KiB', '64 MiB']);
    expect([0.00025, 1.5].map(latency)).toEqual(['0.25 ms', '1.5 s']);
    expect([59_999, 60_000, 3_600_000, 90_000_000].map(duration)).toEqual([
      '59 s',
      '1 min 0 s',
      '1 h 0 min',
      '1 d 1 h',
    ]);
  });
});
