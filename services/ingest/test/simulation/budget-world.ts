// The real memory budget among modelled senders: each has a rate, radio gaps and a kernel buffer, and some stall.
import assert from 'node:assert/strict';
import { FrameBudget } from '../../src/worker/connections/frame-budget.ts';
import { NARROW_WINDOW_BYTES, ReadWindows } from '../../src/worker/connections/read-windows.ts';

const KIB = 1024;
const TICK_MS = 100;
export const EVICT_AFTER_MS = 10_000;
const KERNEL_BYTES = 128 * KIB;
/** What a connection may hold outside the budget, not counting the read at which it was paused. */
const ALLOWANCE_BYTES = 8 * KIB;

class Sender {
  hasFinishedFrame = false;
  bufferedBytes = 0;
  kernelBytes = 0;
  sentBytes = 0;
  windowBytes = 4 * KIB;
  quietMs = 0;
  gapMs = 0;
  /** `reading`, `memory`, `nats` or `closed`. */
  state = 'reading';
  /** From the last byte of each frame leaving the sender to the frame being stored. */
  delaysMs = [];

  constructor(world, listener, plan) {
    Object.assign(this, { world, listener, frames: 1, gapChance: 0, stallsAtBytes: Infinity }, plan);
  }

  idleMs() {
    return this.state === 'reading' ? this.quietMs : 0;
  }

  retry() {
    this.world.retries.add(this);
  }

  evict() {
    const { world } = this;
    assert(this.sentBytes >= this.stallsAtBytes, 'a live sender was evicted');
    const limitMs = this.listener.hasEvicted ? EVICT_AFTER_MS / 3 : EVICT_AFTER_MS;
    assert(this.quietMs >= limitMs, 'a sender was evicted early');
    this.listener.hasEvicted = true;
    assert(world.hasPressure, 'a sender was evicted while there was room');
    world.evictions++;
    this.state = 'evicted';
    this.retry();
  }

  send() {
    if (this.gapMs > 0) this.gapMs -= TICK_MS;
    else if (this.quietMs === 0 && this.world.chance.happens(this.gapChance / 10)) this.gapMs = 2000;
    else {
      const leftBytes = Math.min(this.frameBytes, this.stallsAtBytes) - this.sentBytes;
      const bytes = Math.min(
        leftBytes,
        this.bytesPerSecond / 10,
        this.state === 'reading' ? Infinity : KERNEL_BYTES - this.kernelBytes,
      );
      this.sentBytes += Math.max(0, bytes);
      this.kernelBytes += Math.max(0, bytes);
      if (bytes > 0) this.sentAtMs = this.world.nowMs;
    }
    if (this.state === 'reading') this.quietMs += TICK_MS;
  }

  read() {
    while (this.state === 'reading' && this.kernelBytes > 0) {
      const bytes = Math.min(this.kernelBytes, this.windowBytes);
      this.kernelBytes -= bytes;
      this.#buffer(bytes);
      this.quietMs = 0;
      this.advance();
      if (this.state !== 'reading') return;
      this.windowBytes = this.listener.windows.exchange(this.windowBytes, bytes === this.windowBytes);
    }
  }

  advance() {
    const { world, listener } = this;
    const { budget } = world;
    if (this.state === 'closed') return;
    if (this.state === 'evicted') return this.#close();
    if (this.bufferedBytes === this.frameBytes) {
      if (listener.isDown) {
        this.state = 'nats';
        return budget.blocked(this);
      }
      this.#buffer(-this.frameBytes);
      this.sentBytes = 0;
      this.hasFinishedFrame = true;
      budget.consumed(this, 0);
      if (this.delaysMs.push(world.nowMs - this.sentAtMs) === this.frames) return this.#close();
    }
    const neededBytes = this.isDelimited ? world.reserveBytes : this.frameBytes;
    this.state = budget.hold(this, listener.share, this.bufferedBytes, neededBytes) ? 'reading' : 'memory';
    if (this.state === 'memory') {
      world.waits++;
      assert(world.hasPressure, 'a sender waits while there is room');
    }
  }

  #buffer(bytes) {
    const { world } = this;
    world.countedBytes -= Math.max(0, this.bufferedBytes - ALLOWANCE_BYTES);
    this.bufferedBytes += bytes;
    world.countedBytes += Math.max(0, this.bufferedBytes - ALLOWANCE_BYTES);
    const excessBytes = world.countedBytes - world.sizeBytes - world.windowsBytes;
    assert(excessBytes <= 0 || excessBytes <= world.narrowReadsBytes, 'the budget is exceeded');
  }

  #close() {
    this.#buffer(-this.bufferedBytes);
    this.state = 'closed';
    this.world.budget.release(this);
    this.listener.windows.exchange(this.windowBytes, false);
    this.world.senders.delete(this);
  }
}

export class BudgetWorld {
  nowMs = 0;
  countedBytes = 0;
  evictions = 0;
  waits = 0;
  senders = new Set();
  retries = new Set();

  /** By default, the sizes of a worker with 64 MiB. */
  constructor(chance, listenerCount, sizeBytes = 32 * KIB * KIB) {
    Object.assign(this, {
      chance,
      listenerCount,
      sizeBytes,
      reserveBytes: sizeBytes / 4,
      windowsBytes: sizeBytes / 4,
    });
    const { reserveBytes } = this;
    this.budget = new FrameBudget({ sizeBytes, reserveBytes, evictAfterMs: EVICT_AFTER_MS, schedule() {} });
  }

  /** All is in use but the reserve, the other listeners' minimums and the part for known senders. */
  get hasPressure() {
    const sharedBytes = (this.sizeBytes - this.reserveBytes) * (1 - 1 / 4 - 1 / 16) - 4 * KIB;
    return this.countedBytes >= sharedBytes;
  }

  /** That read is outside the budget too if its window was narrow, which makes 12 KiB for each connection. */
  get narrowReadsBytes() {
    let bytes = 0;
    for (const { windowBytes, bufferedBytes } of this.senders) {
      if (windowBytes === NARROW_WINDOW_BYTES)
        bytes += Math.min(windowBytes, Math.max(0, bufferedBytes - ALLOWANCE_BYTES));
    }
    return bytes;
  }

  addListener() {
    const listener = {
      isDown: false,
      hasEvicted: false,
      windows: new ReadWindows(this.windowsBytes / this.listenerCount, 256 * KIB),
    };
    listener.share = this.budget.addListener(() => listener.isDown);
    return listener;
  }

  connect(listener, plan) {
    const sender = new Sender(this, listener, plan);
    this.senders.add(sender);
    return sender;
  }

  /** Lets 100 ms pass, in which the worker takes many turns. */
  tick() {
    this.nowMs += TICK_MS;
    for (const sender of this.senders) {
      sender.send();
      if (sender.state === 'nats' && !sender.listener.isDown) sender.retry();
      sender.read();
    }
    this.#takeTurns();
    this.budget.evictIdle(this.nowMs);
    this.#takeTurns();
  }

  #takeTurns() {
    for (this.budget.resumeWaiting(); this.retries.size > 0; this.budget.resumeWaiting()) {
      const senders = [...this.retries];
      this.retries.clear();
      for (const sender of senders) sender.advance();
      for (const sender of senders) sender.read();
    }
  }
}
