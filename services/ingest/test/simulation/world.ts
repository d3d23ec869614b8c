// Drives one seeded run of the simulation, and checks its outcome.
import assert from 'node:assert/strict';
import { ConnectionTable } from '../../src/state/connection-table.ts';
import { Gauge, WorkerGauges } from '../../src/state/counters.ts';
import { allocateWorkerMemory } from '../../src/state/worker-memory.ts';
import { Engine } from '../../src/worker/engine.ts';
import { Spool } from '../../src/worker/publish/spool/spool.ts';
import { workerListeners } from '../worker-listeners.ts';
import { Broker, MAX_PAYLOAD_BYTES } from './broker.ts';
import { Chance } from './chance.ts';
import { ModelDisk } from './disk.ts';
import { MAX_FRAME_BYTES, PlainSender, Producer } from './senders.ts';

const STEPS_WITH_FAULTS = 300;
/** A bucket that is full at the last fault stays so for long enough that frames are set aside. */
const STEPS_WITH_FULL_BUCKET = 1500;
const MAX_STEPS = 30_000;
/** Frames of an uncovered subject wait while no other subject is stored, so in the end it gets a stream. */
const STEPS_WITH_UNCOVERED = 800;
const UNCOVERED = 'ingest.events.k1';
const COVERED = ['k0', 'k2', 'k3', 'k4'].map((key) => `ingest.events.${key}`);
const DEATH = new Error('the worker dies');
const FAULT_RATES = {
  lostAck: 0.1,
  lateAck: 0.4,
  doubledAck: 0.2,
  refusal: 0.1,
  noLeader: 0.1,
  outage: 0.02,
  death: 0.02,
  drop: 0.02,
  fullDisk: 0.03,
  sigterm: 0.01,
  fullBucket: 0.02,
  lostChunk: 0.3,
};
/** A frame that is older than this at a step, with a working disk, must survive the process. */
const SAVED_AFTER_MS = 130;
const LINGER_MS = 20;
const DISK_RETRY_MS = 500;
const LIMITS = {
  maxPayloadBytes: MAX_PAYLOAD_BYTES,
  listenerBytes: [],
  deadLetterBytes: Infinity,
  chunkBytes: Infinity,
  objectAgeMs: 0,
  bucketBytes: Infinity,
  pointerStreams: undefined,
  listenerBlockedBecause: [],
  listenerSubjects: [],
};

/** One run: the real engine between simulated senders and a simulated JetStream. */
export class World {
  deaths = 0;
  processDeaths = 0;
  drains = 0;
  spooledFrames = 0;
  uncoveredLetters = 0;
  /** Files of large frames that a worker found at its start. */
  leftoverFiles = 0;
  framesSetAside = 0;
  largeLetters = 0;
  /** A large frame's file was reported as gone. */
  #missedFile = false;
  #log = { child: () => this.#log, debug() {}, error() {}, warn: (_, message) => this.#warned(message) };
  #nowMs = 0;
  #deferred = [];
  #timers = [];
  #storesToLive = Infinity;
  /** Of this process: the time of each step, with the frames that each plain sender had accepted before it. */
  #history = [];
  #diskFailedAtMs = -Infinity;
  /** Undefined, `asking`, `resetting` or `over`. */
  #drain = undefined;

  constructor(seed, baseConfig) {
    const chance = new Chance(seed);
    const pack = chance.happens(0.3);
    const lingerMs = !pack && chance.happens(0.4) ? LINGER_MS : undefined;
    const [events, frames] = baseConfig.listeners.map((listener) => ({ ...listener, lingerMs }));
    this.lingerMs = lingerMs;
    this.isJson = chance.happens(0.3);
    this.chance = chance;
    this.config = {
      ...baseConfig,
      memoryPerWorkerBytes: 64 * 1024,
      listeners: [
        // As `mqtt` the listener is spooled, so that frames which wait for an ack pass the disk too.
        { ...events, pack, protocol: chance.pick(['penstock', 'mqtt']) },
        { ...frames, pack: pack && chance.happens(0.5), decode: { kind: this.isJson ? 'json' : 'raw' } },
      ],
      spool: chance.happens(0.6) ? { dir: 'spool', maxBytes: chance.pick([8_000, 1e6]) } : undefined,
    };
    this.disk = new ModelDisk(chance, () => this.maybeDie());
    this.#startProcess();
    this.faults = Object.fromEntries(
      Object.entries(FAULT_RATES).map(([name, rate]) => [name, chance.pick([0, rate])]),
    );
    this.broker = new Broker(chance, this.faults);
    if (chance.happens(0.2)) this.broker.streamLimitBytes = 700;
    this.hadUncovered = chance.happens(0.2);
    if (this.hadUncovered) this.broker.uncoveredSubject = UNCOVERED;
    this.keepsOrder =
      !pack && !lingerMs && this.faults.refusal + this.faults.noLeader === 0 && !this.hadUncovered;
    this.producers = ['a', 'b'].map((name) => new Producer(chance, this.broker, name));
    this.plainSenders = ['c', 'd', 'e', 'f'].map((name) => new PlainSender(chance, name, this.isJson));
    this.senders = [...this.producers, ...this.plainSenders];
  }

  /** Stands before each atomic store and inside each disk write, where a death can leave either half changed. */
  maybeDie() {
    if (this.#storesToLive-- === 0) throw DEATH;
  }

  async run() {
    this.#startWorker();
    for (let step = 0; step < STEPS_WITH_FAULTS || !this.#isQuiet(); step++) {
      assert(step < MAX_STEPS, 'the run never came to rest');
      if (step === STEPS_WITH_FAULTS) for (const name in this.faults) this.faults[name] = 0;
      if (step === STEPS_WITH_FAULTS) this.disk.isFull = false;
      if (step === STEPS_WITH_FULL_BUCKET) this.broker.bucket.removeLimits();
      if (step === STEPS_WITH_UNCOVERED) this.broker.uncoveredSubject = undefined;
      const counts = this.plainSenders.map((sender) => sender.acceptedCount);
      try {
        this.#step();
      } catch (error) {
        if (error !== DEATH) throw error;
        // The frames of a pack are counted one by one, but accepted only when the pack is closed.
        for (const [index, sender] of this.plainSenders.entries())
          if (sender.wire && this.config.listeners[1].pack) sender.mostAccepted = counts[index];
        this.#replaceWorker(this.config.spool !== undefined && this.chance.happens(0.4));
      }
      if (step % 8 === 0) await undefined;
    }
    this.#check();
  }

  #step() {
    const { chance, broker, faults, engine } = this;
    const sender = chance.pick(this.senders);
    const isConnected = sender.wire?.isClosed === false;
    if (this.disk.isFull) this.#diskFailedAtMs = this.#nowMs;
    if (this.#drain === 'over') this.#exit();
    else if (this.config.spool && chance.happens(this.#drain ? 0.05 : faults.sigterm)) {
      this.#drain = this.#drain ? 'resetting' : 'asking';
      if (this.#drain === 'asking') engine.drain();
      else engine.resetConnections();
    } else if (chance.happens(faults.fullDisk)) this.disk.isFull = !this.disk.isFull;
    else if (chance.happens(faults.fullBucket)) broker.bucket.setClosed(chance.happens(0.5));
    else if (chance.happens(faults.death)) {
      if (chance.happens(0.5)) throw DEATH;
      this.#storesToLive = chance.below(6);
    } else if (chance.happens(broker.isUp ? faults.outage : 0.1)) {
      broker.disconnect(true);
      broker.isUp = !broker.isUp;
      engine.listeners.linkChanged();
    } else if (isConnected && chance.happens(faults.drop)) sender.wire.break();
    else if (chance.happens(0.3)) {
      if (isConnected) sender.wire.deliver(chance);
      else if (!sender.isDone && !this.#drain) sender.connect(engine);
    } else if (chance.happens(0.4)) this.#endTurn();
    else if (chance.happens(0.45)) broker.readOneWrite();
    else if (chance.happens(0.8)) broker.deliverAcks(engine);
    else {
      this.#nowMs += chance.pick([100, 100, 1000, 4000]);
      for (const job of this.#timers.splice(0)) job();
      for (const connection of engine.connections.values())
        if (connection.deadlines.closeTimeoutAtMs <= this.#nowMs) connection.closeTimedOut();
      engine.tick();
    }
  }

  #warned(message) {
    if (/later frames go ahead/.test(message)) this.framesSetAside++;
    this.#missedFile ||= /large frame.* gone/.test(message);
  }

  #endTurn() {
    const jobs = this.#deferred.splice(0);
    if (jobs.length === 0) return;
    this.#history.push({ atMs: this.#nowMs, counts: this.plainSenders.map((each) => each.acceptedCount) });
    for (const job of jobs) job();
    if (this.#nowMs - this.#diskFailedAtMs < DISK_RETRY_MS) return;
    // Simulated time jumps, so it says nothing of when a lingering frame reaches its outbox.
    if (this.lingerMs) return;
    const old = this.#history.findLast(({ atMs }) => this.#nowMs - atMs >= SAVED_AFTER_MS);
    for (const [index, sender] of this.plainSenders.entries())
      sender.savedCount = Math.max(sender.savedCount, old?.counts[index] ?? 0);
  }

  /** After a drain, every accepted frame is promised. */
  #exit() {
    this.drains++;
    for (const sender of this.plainSenders) sender.savedCount = sender.acceptedCount;
    this.#replaceWorker(true);
  }

  /** A later process may have less memory, so that the files it finds do not fit its outboxes. */
  #startProcess() {
    if (this.memory) this.spooledFrames += new WorkerGauges(this.memory.gauges).get(Gauge.FramesSpooled);
    const memoryPerWorkerBytes = (this.config.spool ? this.chance.pick([64, 64, 96]) : 64) * 1024;
    this.memory = allocateWorkerMemory({ ...this.config, memoryPerWorkerBytes });
    this.listeners = workerListeners(this.config, this.memory);
    this.#drain = undefined;
  }

  #startWorker() {
    const log = this.#log;
    this.leftoverFiles += this.disk.list().filter(({ name }) => !name.endsWith('.spool')).length;
    const deferred = [];
    const timers = [];
    this.#timers = timers;
    const options = { disk: this.disk, worker: 0, allGauges: [this.memory.gauges], log, report() {} };
    this.#history = [];
    this.#deferred = deferred;
    this.engine = new Engine(this.config, this.memory, this.listeners, {
      timing: {
        nowMs: () => this.#nowMs,
        defer: (job) => deferred.push(job),
        after: (_, job) => timers.push(job),
      },
      link: this.broker,
      bucket: this.broker.bucket,
      spool:
        this.config.spool &&
        new Spool({ ...options, ...this.config.spool, wallMs: () => 1e12 + this.#nowMs }),
      log,
      stalled() {},
      recheckStreams() {},
      released() {},
      tapped() {},
      drained: () => {
        this.#drain = 'over';
      },
    });
    const covered = this.hadUncovered ? COVERED : ['ingest.>'];
    this.engine.listeners.setLimits({ ...LIMITS, listenerSubjects: [covered, ['ingest.>']] }, [0, 1]);
    if (this.#drain) this.engine.drain();
  }

  #replaceWorker(isProcess) {
    this.deaths++;
    this.#storesToLive = Infinity;
    this.broker.disconnect(false);
    for (const { wire } of this.senders) wire?.destroy();
    new ConnectionTable(this.memory.table).clear();
    if (isProcess) {
      this.processDeaths++;
      for (const sender of this.plainSenders) if (sender.wire) sender.promisedCount ??= sender.savedCount;
      this.#startProcess();
    }
    this.#startWorker();
  }

  #isQuiet() {
    if (!this.senders.every((sender) => sender.isDone)) return false;
    for (const { wire } of this.senders) if (!wire.isClosed) wire.break();
    const { connections, outboxes } = this.engine;
    return (
      connections.size === 0 && outboxes.usedBytes === 0 && this.disk.list().length === 0 && !this.#drain
    );
  }

  #check() {
    const { broker } = this;
    assert(!this.#missedFile, 'a placeholder outlived its file');
    for (const sender of this.senders) {
      const { idPrefix, payloads } = sender;
      const frames = broker.framesOf(idPrefix);
      const sequences = frames.map(([sequence]) => sequence);
      for (const [sequence, payload] of frames)
        assert(payload?.equals(payloads[sequence - 1]), `${sequence} differs`);
      if (this.keepsOrder && this.framesSetAside === 0 && broker.streamLimitBytes === Infinity) {
        assert.deepEqual(
          sequences,
          sequences.toSorted((a, b) => a - b),
          'frames are out of order',
        );
      }
      const promisedCount = sender.promisedCount ?? sender.acceptedCount ?? payloads.length;
      for (let sequence = 1; sequence <= promisedCount; sequence++) {
        if (sequences.includes(sequence)) continue;
        const letter = broker.letters.get(idPrefix + sequence);
        const isUncovered = this.hadUncovered && letter?.headers.get('Penstock-Subject') === UNCOVERED;
        const isInvalid = sender.invalid?.has(sequence);
        if (isInvalid && letter !== undefined) {
          const bytes = broker.bytesOf(letter);
          const sizeBytes = letter.headers.get('Penstock-Complete') === 'true' ? Infinity : bytes.length;
          assert(bytes?.equals(payloads[sequence - 1].subarray(0, sizeBytes)), `letter ${sequence} differs`);
          if (letter.headers.has('Penstock-Object-Pointer')) this.largeLetters++;
        }
        const isBad =
          isInvalid ||
          isUncovered ||
          payloads[sequence - 1].length > MAX_FRAME_BYTES ||
          broker.streamLimitBytes < Infinity;
        if (isUncovered) this.uncoveredLetters++;
        assert(letter !== undefined && isBad, `${idPrefix}${sequence} is lost`);
      }
    }
    this.engine.tick();
    for (const job of this.#deferred.splice(0)) job();
    assert.equal(new WorkerGauges(this.memory.gauges).get(Gauge.PoolUsedBytes), 0, 'segments leaked');
  }
}
