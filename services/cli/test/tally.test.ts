import { expect, onTestFinished, test, vi } from 'vitest';
import { Tally } from '../src/send/tally.ts';

test('a stall is noted once, and neither idleness nor slow progress is one', () => {
  vi.useFakeTimers();
  onTestFinished(() => vi.useRealTimers());
  const tally = new Tally();
  const note = vi.spyOn(tally, 'note').mockImplementation(() => {});
  tally.start(false);
  vi.advanceTimersByTime(60_000);
  tally.openCount = 1;
  for (let step = 1; step <= 20; step++) {
    if (step <= 10) tally.stored(1);
    else tally.partial = { sentBytes: step, sizeBytes: 100 };
    vi.advanceTimersByTime(2000);
  }
  expect(note).not.toHaveBeenCalled();

  vi.advanceTimersByTime(60_000);
  expect(note.mock.calls).toEqual([[expect.stringContaining('still waiting for acks')]]);
});
