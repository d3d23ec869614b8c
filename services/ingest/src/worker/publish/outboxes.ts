// All outboxes of one worker: one for each listener, one for dead letters and one for the chunks of large frames. It
// passes each of NATS's replies to the right one. They start with whatever a dead worker left in them.
//
// Spool files that none of those can take, such as a removed listener's, get an outbox of their own until they are sent.
import type { ListenerConfig } from '../../config/config.ts';
import { subjectsOverlap } from '../../payloads/subjects/subject-filters.ts';
import { Counter, Gauge, type ListenerCounters, type WorkerGauges } from '../../state/counters.ts';
import type { OutboxName } from '../../state/mailbox.ts';
import { allocateRing } from '../../state/ring.ts';
import type { Limits } from '../../state/stream-limits.ts';
import { allocateStaging, type OutboxMemory, type WorkerMemory } from '../../state/worker-memory.ts';
import { FIRST_PROBE_NUMBER } from './held-records.ts';
import type { Link } from './link.ts';
import { Outbox, type OutboxHost, type Refusal } from './outbox.ts';
import type { PublishAck } from './publish-ack.ts';
import type { OutboxSpool } from './spool/outbox-spool.ts';
import type { QueueName, Spool } from './spool/spool.ts';
import type { Coverage } from './subject-quarantine.ts';

const RECORDS_PER_LISTENER = 16_384;
/** A healthy JetStream confirms this many before the spool would save the oldest, so the disk stays untouched. */
const SPOOLED_RECORDS = 8192;
const SIDE_RECORDS = 1024;
/** A record table lies outside the budget, so a small ring gets a small one. */
const RING_BYTES_PER_RECORD = 256;
/** No usable server refuses a control line this short, so such a record is never blamed for a close. */
const SAFE_LINE_BYTES = 256;

/** The numbers in reply subjects. They must mean the same to a worker's next thread, whatever listeners it has. */
const DEAD_LETTERS = 0;
const CHUNKS = 1;
const FIRST_LEFTOVER = 3;

/** Listeners have the even numbers, and outboxes for leftovers the odd ones. */
export function outboxNumberOf(listener: number): number {
  return 2 + 2 * listener;
}

export interface OutboxesHost {
  schedule(): void;
  stalled(outbox: OutboxName, because: string | undefined): void;
  /** A publish failed, so the supervisor should look at the streams again. */
  recheckStreams(): void;
  /** For the outbox of a listener, present or removed. */
  refused(outbox: number, refusal: Refusal): boolean;
  pointerAdded(outbox: number): void;
  lostDeadLetter(subject: string): void;
  /** The outbox of a removed listener, or one for leftover spool files, has sent all and is gone. */
  retired(outbox: number): void;
}

/** An outbox that only sends leftover spool files. */
export interface LeftoverOutbox {
  readonly name: QueueName;
  readonly spool: OutboxSpool;
}

interface ListenerOutbox {
  readonly outbox: Outbox;
  readonly totals: ListenerCounters;
  readonly spool: OutboxSpool | undefined;
}

export class Outboxes {
  readonly deadLetters: Outbox;
  readonly chunks: Outbox;
  /** The server closes the connection on a control line of this length or more. */
  fatalLineBytes = Infinity;
  /** By the outbox number in their reply subjects. */
  readonly all = new Map<number, Outbox>();
  /** By outbox number. */
  readonly leftovers = new Map<number, LeftoverOutbox>();
  readonly #link: Link;
  readonly #inbox: string;
  /** By listener id. */
  readonly #ofListeners = new Map<number, ListenerOutbox>();
  readonly #host: OutboxesHost;
  readonly #spool: Spool | undefined;
  /** The order of their steps. The two shared ones come last, since a step of another may write to them. */
  readonly #live: Outbox[] = [];

  constructor(memory: WorkerMemory, link: Link, spool: Spool | undefined, host: OutboxesHost) {
    this.#host = host;
    this.#link = link;
    this.#inbox = memory.inbox;
    this.#spool = spool;
    this.deadLetters = this.#create(DEAD_LETTERS, 'dead', memory.deadLetters, SIDE_RECORDS, {
      stalled: (because: string | undefined): void => host.stalled('dead letters', because),
    });
    const { staging } = memory.deadLetters;
    if (staging !== undefined) spool?.attach(this.deadLetters, { listener: '_', kind: 'dead' }, staging);
    this.chunks = this.#create(CHUNKS, 'chunks', memory.chunks, SIDE_RECORDS, {
      stalled: (because: string | undefined): void => host.stalled('large frames', because),
    });
    // The uploads of a dead worker ended with its connections, and their chunks would only fill the bucket.
    this.chunks.publisher.cancel(undefined);
  }

  addListener(
    id: number,
    { name, delivery }: ListenerConfig,
    memory: OutboxMemory,
    totals: ListenerCounters,
  ): void {
    const { staging } = memory;
    const maxRecords = staging === undefined ? RECORDS_PER_LISTENER : SPOOLED_RECORDS;
    const outbox = this.#create(outboxNumberOf(id), delivery, memory, maxRecords, {
      stalled: (because: string | undefined): void => this.#host.stalled(id, because),
      resent: (records: number): void => totals.add(Counter.MessagesResent, records),
      stored: (frames: number, waitedMs: number): void => totals.countStored(frames, waitedMs),
    });
    const spool = staging && this.#spool?.attach(outbox, { listener: name, kind: delivery }, staging);
    outbox.publisher.fatalLineBytes = this.fatalLineBytes;
    this.#ofListeners.set(id, { outbox, totals, spool });
  }

  /** Its outbox must be empty. */
  removeListener(id: number): void {
    const { totals, spool } = this.#ofListeners.get(id) as ListenerOutbox;
    totals.set(Counter.FramesUnconfirmed, 0);
    this.#ofListeners.delete(id);
    this.#remove(outboxNumberOf(id), spool);
  }

  /** Call it once, when the first listeners have taken their own files. */
  adoptLeftovers(totalsOf: (listener: string) => ListenerCounters): void {
    const spool = this.#spool;
    for (let name = spool?.unclaimed; spool !== undefined && name !== undefined; name = spool.unclaimed)
      this.#createForLeftovers(spool, name, totalsOf(name.listener));
  }

  get usedBytes(): number {
    return this.#live.reduce((sum: number, { usedBytes }: Outbox) => sum + usedBytes, 0);
  }

  /** Whether a drain may end. Chunks do not count: one that still matters has a connection that waits for it. */
  isDrained(nowMs: number): boolean {
    return this.#live.every((outbox: Outbox) => outbox === this.chunks || outbox.isDrained(nowMs));
  }

  step(nowMs: number): void {
    for (const outbox of this.#live) outbox.step(nowMs);
    for (const { spooledFrames } of this.#live) spooledFrames?.step(nowMs);
    // A connection that one outbox woke may have written to an outbox that was stepped before it.
    for (const outbox of this.#live) outbox.send(nowMs);
    if (this.leftovers.size > 0) this.#retireLeftovers();
  }

  publishCounts(gauges: WorkerGauges): void {
    for (const { outbox, totals } of this.#ofListeners.values())
      totals.set(Counter.FramesUnconfirmed, outbox.unsavedFrames);
    gauges.set(Gauge.DeadLettersUnconfirmed, this.deadLetters.unsavedFrames);
  }

  /** `numbers` are the outboxes that the lists in the limits are for. */
  setLimits({ listenerBlockedBecause, listenerSubjects }: Limits, numbers: readonly number[]): void {
    for (const [index, number] of numbers.entries()) {
      const publisher = this.all.get(number)?.publisher;
      if (publisher === undefined) continue;
      // An outbox holds text as one character for each byte.
      const filters = listenerSubjects[index]?.map((filter: string) =>
        Buffer.from(filter).toString('latin1'),
      );
      publisher.held.coverageOf = (subject: string): Coverage => coverageOf(subject, filters);
      publisher.block(listenerBlockedBecause[index]);
    }
  }

  /** The link came or went, so whatever is in flight will get no answer. */
  linkChanged(): void {
    if (!this.#link.isUp) this.#learnLineLimit();
    for (const { publisher } of this.#live) publisher.restart();
  }

  deny(subjects: ReadonlySet<string>): void {
    for (const { publisher } of this.#live) publisher.deny(subjects);
  }

  answered(number: number, record: number, ack: PublishAck): void {
    const outbox = this.all.get(number);
    if (outbox === undefined) return;
    const { publisher } = outbox;
    if (typeof ack === 'number') publisher.confirm(record, ack);
    else if (ack.kind === 'other-stream') {
      if (record >= FIRST_PROBE_NUMBER) publisher.held.probeAnswered(record);
    }
    // A resent chunk conflicts with its own earlier copy, which means that it is stored. The chunk's sender verifies
    // the sequence.
    else if (ack.kind === 'conflict' && outbox === this.chunks) publisher.confirm(record, ack.lastSequence);
    else {
      publisher.fail(record, ack.kind === 'conflict' ? { kind: 'failed', because: ack.because } : ack);
      this.#host.recheckStreams();
    }
  }

  /**
   * The server announces no `max_control_line`, and does not say which line broke it. The longest one in flight
   * certainly did. After any other disconnect the limit is forgotten, since the next server's may be higher.
   */
  #learnLineLimit(): void {
    const publishers = this.#live
      .filter((outbox: Outbox) => outbox !== this.deadLetters && outbox !== this.chunks)
      .map(({ publisher }: Outbox) => publisher);
    const longest = Math.max(0, ...publishers.map(({ longestLineBytes }) => longestLineBytes));
    if (!this.#link.wasLineTooLong) this.fatalLineBytes = Infinity;
    else if (longest > SAFE_LINE_BYTES) this.fatalLineBytes = Math.min(this.fatalLineBytes, longest);
    for (const publisher of publishers) publisher.fatalLineBytes = this.fatalLineBytes;
  }

  #create(
    number: number,
    kind: QueueName['kind'] | 'chunks',
    memory: OutboxMemory,
    maxRecords: number,
    own: Pick<OutboxHost, 'stalled'> & Partial<OutboxHost>,
  ): Outbox {
    const host = this.#host;
    const hasFrames = kind === 'jetstream' || kind === 'core';
    const outbox = new Outbox({
      memory,
      maxRecords: Math.min(
        maxRecords,
        2 ** Math.floor(Math.log2(memory.bytes.byteLength / RING_BYTES_PER_RECORD)),
      ),
      replyPrefix: kind === 'core' ? undefined : `${this.#inbox}.${number}.`,
      mayRefuseSubjects: hasFrames,
      link: this.#link,
      host: {
        schedule: (): void => host.schedule(),
        resent: (): void => {},
        stored: (): void => {},
        refused: (refusal: Refusal): boolean =>
          hasFrames ? host.refused(number, refusal) : this.#dropRefused(kind, refusal),
        pointerAdded: (): void => host.pointerAdded(number),
        ...own,
      },
    });
    this.all.set(number, outbox);
    this.#live.splice(number > CHUNKS ? -2 : number, 0, outbox);
    return outbox;
  }

  /** Its ring need not outlive the thread, since all that it holds is on disk. */
  #createForLeftovers(spool: Spool, name: QueueName, totals: ListenerCounters): void {
    const number = FIRST_LEFTOVER + 2 * this.leftovers.size;
    const memory = allocateRing(name.ringBytes);
    new Float64Array(memory.nextNumber)[0] = spool.firstLeftoverRecord;
    const outbox = this.#create(number, name.kind, memory, SPOOLED_RECORDS, {
      stalled: (because: string | undefined): void => spool.leftoversStalled(name.listener, because),
      stored: (frames: number, waitedMs: number): void => totals.countStored(frames, waitedMs),
    });
    this.leftovers.set(number, {
      name,
      spool: spool.attach(outbox, name, allocateStaging(name.ringBytes)),
    });
  }

  #retireLeftovers(): void {
    for (const [number, { spool }] of this.leftovers) {
      if (!this.all.get(number)?.isEmpty) continue;
      this.leftovers.delete(number);
      this.#remove(number, spool);
    }
  }

  #remove(number: number, spool: OutboxSpool | undefined): void {
    if (spool !== undefined) this.#spool?.detach(spool);
    this.#live.splice(this.#live.indexOf(this.all.get(number) as Outbox), 1);
    this.all.delete(number);
    this.#host.retired(number);
  }

  /** A refused dead letter or chunk has nowhere else to go. A receipt of 0 tells its owner that it was not stored. */
  #dropRefused(kind: 'dead' | 'chunks', { record, owner, sequence }: Refusal): boolean {
    if (kind === 'dead') this.#host.lostDeadLetter(record.subject);
    owner?.confirmed(sequence, 1, 0);
    return true;
  }
}

function coverageOf(subject: string, filters: readonly string[] | undefined): Coverage {
  if (filters === undefined) return 'unknown';
  if (filters.length === 0) return 'none';
  return filters.some((filter: string) => subjectsOverlap(filter, subject)) ? 'covered' : 'uncovered';
}
