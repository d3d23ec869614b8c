/** What the supervisor has learnt of NATS. A size counts headers and payload, and is Infinity where none is set. */
export interface Limits {
  /** Of the supervisor's server. A worker goes by its own server's once it has one. */
  readonly maxPayloadBytes: number;
  /** For each listener, the lowest limit among the streams that its subjects can reach. */
  readonly listenerBytes: readonly number[];
  readonly letterBytes: number;
  readonly chunkBytes: number;
  /** How long the bucket keeps an object; 0 is for ever. */
  readonly objectAgeMs: number;
}
