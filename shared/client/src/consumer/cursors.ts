import { AckPolicy, type ConsumerInfo, DeliverPolicy } from '@nats-io/jetstream';
import { type Msg, millis, nanos } from '@nats-io/transport-node';
import { PenstockError } from '../penstock-error.ts';
import type { ConsumerOptions } from './options.ts';
import { explain, type Session } from './session.ts';

/** A place in a stream, kept by a JetStream consumer. */
export interface Cursor {
  readonly stream: string;
  /** Undefined where NATS expects no acknowledgements. */
  readonly ackWaitMs: number | undefined;
  /** Makes sure of the consumer: at first, and after any trouble. */
  open(): Promise<ConsumerInfo>;
  /** Whether the message is the next one. If not, `open` is called again. */
  accept(message: Msg): boolean;
  close(): Promise<unknown>;
}

const DEFAULT_ACK_WAIT_MS = 30_000;
/** For all who share the name. JetStream's default of 1,000 is less than one of them may hold. */
const MAX_ACK_PENDING = 20_000;
const IDLE_CONSUMER_MS = 60_000;

/** The numbers in a delivery's reply subject, in its short form and its long one. */
export function deliveryOf(message: Msg): {
  count: number;
  streamSequence: number;
  index: number;
  timeMs: number;
} {
  const tokens = (message.reply ?? '').split('.');
  const at = tokens.length === 9 ? 4 : 6;
  return {
    count: Number(tokens[at]),
    streamSequence: Number(tokens[at + 1]),
    index: Number(tokens[at + 2]),
    timeMs: millis(Number(tokens[at + 3])),
  };
}

/** Reads each message once and in order, and leaves nothing behind. After a gap it starts a new consumer. */
export class OrderedCursor implements Cursor {
  readonly stream: string;
  readonly ackWaitMs: undefined = undefined;
  readonly #session: Session;
  readonly #subject: string | undefined;
  #nextSequence: number;
  #nextIndex = 1;
  #name: string | undefined = undefined;

  constructor(session: Session, stream: string, subject: string | undefined, firstSequence: number) {
    this.stream = stream;
    this.#session = session;
    this.#subject = subject;
    this.#nextSequence = firstSequence;
  }

  async open(): Promise<ConsumerInfo> {
    void this.close();
    const info = await this.#session.manager.consumers.add(this.stream, {
      ack_policy: AckPolicy.None,
      deliver_policy: DeliverPolicy.StartSequence,
      opt_start_seq: this.#nextSequence,
      filter_subject: this.#subject,
      inactive_threshold: nanos(IDLE_CONSUMER_MS),
      mem_storage: true,
      num_replicas: 1,
    });
    this.#name = info.name;
    this.#nextIndex = 1;
    return info;
  }

  accept(message: Msg): boolean {
    const { index, streamSequence } = deliveryOf(message);
    if (index !== this.#nextIndex) return false;
    this.#nextIndex++;
    this.#nextSequence = streamSequence + 1;
    return true;
  }

  async close(): Promise<void> {
    const name = this.#name;
    this.#name = undefined;
    // If this fails, the server drops the consumer once it has been idle.
    if (name !== undefined) await this.#session.manager.consumers.delete(this.stream, name).catch(() => {});
  }
}

/** Binds to the durable consumer, and creates it if the name is new. It never alters one that exists. */
export async function durableCursor(
  { manager: { consumers } }: Session,
  stream: string,
  durable: string,
  { subject, from, ackWaitMs = DEFAULT_ACK_WAIT_MS }: ConsumerOptions,
): Promise<Cursor> {
  const open = (): Promise<ConsumerInfo> => consumers.info(stream, durable);
  const { config } = await open().catch((error: unknown): Promise<ConsumerInfo> => {
    if (explain('', error).code !== 'not-found') throw error;
    return consumers.add(stream, {
      durable_name: durable,
      ack_policy: AckPolicy.Explicit,
      ack_wait: nanos(ackWaitMs),
      deliver_policy: from === 'now' ? DeliverPolicy.New : DeliverPolicy.All,
      filter_subject: subject,
      max_ack_pending: MAX_ACK_PENDING,
    });
  });
  const mismatch = (problem: string): PenstockError =>
    new PenstockError('durable-mismatch', `the durable name ${durable} in ${stream} ${problem}`);
  if (config.deliver_subject || config.ack_policy !== AckPolicy.Explicit) {
    throw mismatch('is not a pull consumer with explicit acknowledgements; use another name');
  }
  const filter = config.filter_subjects?.join(', ') || config.filter_subject || undefined;
  if (subject !== undefined && subject !== filter) {
    throw mismatch(
      `reads ${filter ?? 'the whole stream'}, not ${subject}; leave the subject out, or use another name`,
    );
  }
  return {
    stream,
    ackWaitMs: millis(config.ack_wait ?? nanos(DEFAULT_ACK_WAIT_MS)),
    open,
    accept: (): boolean => true,
    close: (): Promise<void> => Promise.resolve(),
  };
}
