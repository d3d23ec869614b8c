// The status types: what the admin port may know of the service. The supervisor supplies it, and it holds no secret.
import type { TapEvent, TapQuery } from './tap.ts';

export interface ServiceView {
  /** Why new connections cannot be served, or undefined while they can, if only by spooling their frames. */
  notReadyBecause(): string | undefined;
  /** The same for connections that need NATS itself, to which the spool is of no use. */
  notStoringBecause(): string | undefined;
  /** Reads shared memory and the supervisor's own state, and asks no worker. */
  snapshot(): Snapshot;
  /** Asks the workers. One that does not answer in time is named in `unanswered`. */
  connections(query: ConnectionQuery): Promise<ConnectionPage>;
  allowsTaps(): boolean;
  /** Copies the bytes of the first connection that matches. */
  tap(query: TapQuery, reader: TapReader): OpenTap;
}

/** It calls `taken` once the event has left the process. A reader that is too slow to do so ends its tap. */
export type TapReader = (event: TapEvent, taken: () => void) => void;

export interface OpenTap {
  close(): void;
}

export interface Snapshot {
  readonly uptimeMs: number;
  readonly workers: readonly WorkerSnapshot[];
  readonly listeners: readonly ListenerSnapshot[];
  readonly streams: readonly StreamSnapshot[];
  /** Why NATS can store no frames, if that is so. */
  readonly outage?: string | undefined;
  /** Undefined when the spool is off. */
  readonly spool?: SpoolSnapshot | undefined;
  /** The newest first, and no more than a page's worth. */
  readonly problems: readonly Problem[];
  readonly logLinesDropped: number;
  readonly reloads: ReloadSnapshot;
}

/** Of the configuration, and of each `tokensFile`. */
export interface ReloadSnapshot {
  readonly applied: number;
  readonly failed: number;
  /** Set from a failure until that file has been loaded. */
  readonly failedBecause?: string | undefined;
}

export interface WorkerSnapshot {
  readonly index: number;
  readonly running: boolean;
  readonly natsConnected: boolean;
  readonly connections: number;
  readonly restarts: number;
  /** Pipes and outboxes together. */
  readonly poolUsedBytes: number;
  readonly poolBudgetBytes: number;
}

/** Summed over the workers. Totals survive a worker's restart, and a reload that replaces the listener. */
export interface ListenerSnapshot {
  readonly name: string;
  readonly protocol: string;
  readonly delivery: string;
  readonly usesSpool: boolean;
  /** The bound `host:port`, or a feed's scheme, host and port. It is `removed` while a removed listener drains. */
  readonly address: string;
  readonly connections: number;
  /** Open connections by what they wait for. */
  readonly waiting: Readonly<Record<WaitsFor, number>>;
  readonly connectionsTotal: number;
  readonly bytesReceived: number;
  readonly framesReceived: number;
  readonly framesStored: number;
  /** Accepted, and not yet confirmed by NATS. */
  readonly framesUnconfirmed: number;
  readonly largeFramesStored: number;
  readonly bytesSkipped: number;
  readonly messagesResent: number;
  /** By error code. Every code has an entry. */
  readonly framesRejected: Readonly<Record<string, number>>;
  /** Connections that the service closed, by error code. Every code has an entry. */
  readonly connectionsClosed: Readonly<Record<string, number>>;
  /** Time from accepting a frame to NATS's confirmation. */
  readonly ackSeconds: Histogram;
  /** Set while NATS does not take this listener's frames: the cause and what to do. */
  readonly stalledBecause: string | undefined;
  /** Set from the end of a feed's connection until the next one is open. */
  readonly feedDownBecause?: string;
  /** Whether a feed's connection is open. Undefined for a listener that is no feed. */
  readonly isFeedUp?: boolean | undefined;
  readonly unfinished?: UnfinishedFrames | undefined;
}

/** A listener's connections that have been inside one frame for seconds. All but the count describes one of them. */
export interface UnfinishedFrames {
  readonly connections: number;
  readonly peer: string;
  readonly waitedMs: number;
  readonly frame: NonNullable<ConnectionInfo['frame']>;
  readonly hint: string | undefined;
  /** Its first bytes look like another framing, which the hint names. */
  readonly isMisframed: boolean;
}

/** A stream that the service uses. It has no figures while it is missing, or NATS does not answer. */
export interface StreamSnapshot {
  readonly name: string;
  readonly messages?: number;
  readonly bytes?: number;
  readonly maxBytes?: number;
  /** From 0 to 1. Set only if being full pushes back, and the limit is known. */
  readonly fillRatio?: number;
  /** What weakens the delivery guarantee, each with its remedy. */
  readonly warnings: readonly string[];
}

export interface SpoolSnapshot {
  /** The size of its files, which `maxBytes` limits. A file is deleted only once NATS has confirmed all of it. */
  readonly bytes: number;
  /** The part of that which NATS has not confirmed. */
  readonly unsentBytes: number;
  readonly maxBytes: number;
  /** Of the oldest unsent frame, or 0 if there is none. */
  readonly ageMs: number;
  readonly framesSpooled: number;
  readonly damagedBytes: number;
  /** Set while the spool takes no more frames or cannot be read: the cause and what to do. */
  readonly blockedBecause?: string | undefined;
  /** Set while NATS does not take the frames that a removed listener left: the cause and what to do. */
  readonly leftoversStalledBecause?: string | undefined;
  /** Set while the bucket does not take large frames: the cause and what to do. */
  readonly bucketStalledBecause?: string | undefined;
  /** Set while the spool takes frames and NATS can store none: why NATS cannot. */
  readonly spoolingBecause?: string | undefined;
}

export interface Histogram {
  /** Upper bounds, ascending. */
  readonly bounds: readonly number[];
  /** One count for each bound and a last one for all above; not cumulative. */
  readonly counts: readonly number[];
  readonly sum: number;
}

/** A warning or error from the log. Its text may quote a peer. */
export interface Problem {
  readonly time: number;
  readonly level: 'warn' | 'error';
  readonly message: string;
  readonly code?: string;
  readonly listener?: string;
  readonly peer?: string;
}

/** `frame`: the rest of one. `peer`: that the peer reads its replies. */
export const WAITS_FOR = ['nothing', 'frame', 'nats', 'memory', 'peer'] as const;
export type WaitsFor = (typeof WAITS_FOR)[number];

export const SORT_KEYS = [
  'producer',
  'peer',
  'listener',
  'age',
  'idle',
  'frames',
  'unconfirmed',
  'problems',
  'closed',
] as const;
export type SortKey = (typeof SORT_KEYS)[number];

export interface ConnectionQuery {
  readonly state: 'open' | 'closed';
  readonly sort: SortKey;
  readonly isDescending: boolean;
  readonly offset: number;
  readonly limit: number;
  readonly listener?: string;
  readonly waitsFor?: WaitsFor;
  /** The start of a producer's name or of an MQTT client id. */
  readonly producer?: string;
  /** The start of a peer's `address:port`. */
  readonly peer?: string;
}

export interface ConnectionPage {
  /** How many match the query. */
  readonly total: number;
  readonly connections: readonly ConnectionInfo[];
  /** Indexes of workers whose connections are missing from this page. */
  readonly unanswered: readonly number[];
}

export interface ConnectionInfo {
  readonly worker: number;
  readonly listener: string;
  readonly peer: string;
  readonly producer: string;
  /** MQTT's client id. */
  readonly client?: string | undefined;
  readonly ageMs: number;
  readonly idleMs: number;
  readonly framesReceived: number;
  readonly framesUnconfirmed: number;
  readonly waitsFor: WaitsFor;
  /** The unfinished frame. `expectedBytes` is null where the framing declares no length. */
  readonly frame?: { readonly receivedBytes: number; readonly expectedBytes: number | null };
  readonly lastSubject?: string | undefined;
  /** The newest first, and one for each code. */
  readonly problems: readonly ConnectionProblem[];
  /** Set once it has ended. An orderly end has no code. */
  readonly closed?:
    | { readonly agoMs: number; readonly code: string | undefined; readonly reason: string }
    | undefined;
}

export interface ConnectionProblem {
  readonly code: string;
  /** These two are of the latest occurrence. */
  readonly message: string;
  readonly agoMs: number;
  readonly count: number;
}
