// Limits the log lines for repeated problems. The first few of a kind are logged one by one, and the rest as a count.
import type { Logger } from 'pino';

const WINDOW_MS = 5000;

/** Each topic, worded for its summary line, and how many of its lines with one code are logged in each window. */
const LINES_PER_WINDOW = {
  'connections closed': 20,
  'frames rejected': 3,
  'requests to NATS failed': 1,
  'pauses in accepting': 1,
  'waits for memory': 1,
  'damaged places skipped': 20,
  'disk operations failed': 1,
  'large frames delayed': 3,
} as const;
export type Topic = keyof typeof LINES_PER_WINDOW;

export interface ProblemFields {
  readonly code?: string;
  readonly peer?: string;
  readonly producer?: string;
  readonly file?: string;
  readonly offset?: number;
}

interface Tally {
  readonly topic: Topic;
  readonly code: string | undefined;
  count: number;
  lastMessage: string;
  endsAtMs: number | undefined;
}

export class ProblemLog {
  readonly #log: Logger;
  readonly #prefix: string;
  readonly #tallies = new Map<string, Tally>();

  constructor(log: Logger, prefix: string) {
    this.#log = log;
    this.#prefix = prefix;
  }

  warn(topic: Topic, fields: ProblemFields, message: string): void {
    const key = `${topic} ${fields.code}`;
    const tally = this.#tallies.get(key) ?? {
      topic,
      code: fields.code,
      count: 0,
      lastMessage: '',
      endsAtMs: undefined,
    };
    this.#tallies.set(key, tally);
    tally.lastMessage = message;
    if (++tally.count <= LINES_PER_WINDOW[topic]) this.#log.warn(fields, this.#prefix + message);
  }

  /** Sums up the windows that have ended by then. */
  flush(nowMs: number): void {
    for (const [key, tally] of this.#tallies) {
      tally.endsAtMs ??= nowMs + WINDOW_MS;
      if (nowMs < tally.endsAtMs) continue;
      this.#tallies.delete(key);
      const { topic, code, lastMessage } = tally;
      const count = tally.count - LINES_PER_WINDOW[topic];
      if (count > 0)
        this.#log.warn({ code, count }, `${this.#prefix}${count} more ${topic}; the last: ${lastMessage}`);
    }
  }
}
