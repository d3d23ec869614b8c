import type { Msg } from '@nats-io/transport-node';
import { type Cursor, durableCursor, OrderedCursor } from './cursors.ts';
import { DeliveredFrame } from './delivered-frame.ts';
import { Answer, Delivery, type DeliveryContext } from './delivery.ts';
import { Feed } from './feed.ts';
import { findStream } from './find-stream.ts';
import type { Frame } from './frame.ts';
import { Ledger } from './ledger.ts';
import type { ConsumerOptions } from './options.ts';
import { explain, Session } from './session.ts';

/** Turns a feed's messages into frames, and answers for those that the application has not seen yet. */
export class FrameReader implements DeliveryContext {
  readonly session: Session;
  readonly ledger: Ledger = new Ledger();
  readonly ackWaitMs: number | undefined;
  readonly stream: string;
  readonly #feed: Feed;
  /** Taken from the feed and not yet opened, last first. */
  #unopened: Msg[] = [];
  #current: Delivery | undefined = undefined;
  #extendedAtMs = performance.now();

  private constructor(session: Session, cursor: Cursor) {
    this.session = session;
    this.ackWaitMs = cursor.ackWaitMs;
    this.stream = cursor.stream;
    this.#feed = new Feed(session, cursor, 'endless');
  }

  static async open(options: ConsumerOptions): Promise<FrameReader> {
    const { durable, subject, from } = options;
    const session = await Session.open(options);
    try {
      const stream = await findStream(session, options);
      if (durable !== undefined) {
        return new FrameReader(session, await durableCursor(session, stream, durable, options));
      }
      const skipped = from === 'now' ? (await session.manager.streams.info(stream)).state.last_seq : 0;
      return new FrameReader(session, new OrderedCursor(session, stream, subject, skipped + 1));
    } catch (error) {
      await session.close();
      throw explain('read from JetStream', error);
    }
  }

  /** The frames of the next message, or undefined once stopped. The ledger is asked as each is reached. */
  async nextMessage(): Promise<Iterable<Frame> | undefined> {
    this.#current = undefined;
    if (this.#unopened.length === 0) this.#unopened = (await this.#feed.take()).reverse();
    else if (this.#feed.isEnded) await this.#feed.take();
    const message = this.#feed.isEnded ? undefined : this.#unopened.pop();
    if (message === undefined) return undefined;
    this.session.checkOpen();
    this.#current = new Delivery(message, this);
    return this.#framesOf(this.#current);
  }

  /**
   * The ack wait runs for messages that are only waiting their turn, so progress restarts it. An application
   * that hangs makes none, and its frames go to others.
   */
  progressed(): void {
    if (this.ackWaitMs === undefined) return;
    const nowMs = performance.now();
    if (nowMs - this.#extendedAtMs < this.ackWaitMs / 4) return;
    this.#extendedAtMs = nowMs;
    this.#answerHeld(Answer.working);
  }

  stop(): void {
    this.#feed.stop();
  }

  async close(): Promise<void> {
    await this.#feed.close();
    if (this.ackWaitMs !== undefined) this.#answerHeld(Answer.nak);
    await this.session.close();
  }

  *#framesOf(delivery: Delivery): Generator<Frame, void> {
    let sequence = delivery.id.first;
    for (const payload of delivery.payloads) {
      if (this.#feed.isEnded) return;
      this.progressed();
      if (!delivery.dropIfAcknowledged(sequence)) yield new DeliveredFrame(delivery, sequence, payload);
      sequence++;
    }
  }

  #answerHeld(answer: Buffer): void {
    if (this.session.nats.isClosed()) return;
    this.#current?.answerIfUnsettled(answer);
    for (const message of [...this.#unopened.toReversed(), ...this.#feed.waiting]) message.respond(answer);
  }
}
