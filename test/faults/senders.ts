// Load generators for the fault and soak tests. They send numbered frames, which audit.ts checks afterwards.
import type { Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { Producer } from '@penstock/client';
import { disposeAfterTest, openSocket, u32beFrame, waitFor } from '../harness/index.ts';

/** A sender that has sent `payloadOf(name, 1)` up to `payloadOf(name, sent)`. */
export interface Numbered {
  readonly name: string;
  readonly sent: number;
}

export interface Pace {
  /** Frames in each write. */
  readonly burst: number;
  readonly pauseMs: number;
}

const BRISK: Pace = { burst: 20, pauseMs: 8 };
const MAX_PADDING = 900;
/** Of a sender for which `sendsLargeFrames` holds, every such frame is too large for a message of the default size. */
export const LARGE_EVERY = 500;
const LARGE_BYTES = 1_100_000;

export function sendsLargeFrames(name: string): boolean {
  return name.startsWith('large');
}

/**
 * A payload that holds its sender's name and its number. Sizes vary, so that read and ring-buffer boundaries fall
 * at different offsets.
 */
export function payloadOf(name: string, number: number): string {
  const extraBytes = sendsLargeFrames(name) && number % LARGE_EVERY === 0 ? LARGE_BYTES : 0;
  return `${name} ${number} `.padEnd(extraBytes + ((number * 37) % MAX_PADDING), String(number % 10));
}

/** The numbered frames from `first` on, as a plain listener reads them. */
export function plainFrames(name: string, first: number, count: number): Buffer {
  return Buffer.concat(Array.from({ length: count }, (_, at) => u32beFrame(payloadOf(name, first + at))));
}

/** Writes numbered frames on one connection, until it is told to finish, hears FIN, or fails. */
export class PlainSender implements Numbered, AsyncDisposable {
  readonly name: string;
  /** As `/connections` names it. */
  readonly peer: string;
  readonly closed: Promise<void>;
  sent = 0;
  error: Error | undefined;
  readonly #socket: Socket;

  static async start(address: string, name: string, pace: Pace = BRISK): Promise<PlainSender> {
    return disposeAfterTest(new PlainSender(await openSocket(address, {}), name, pace));
  }

  private constructor(socket: Socket, name: string, pace: Pace) {
    this.name = name;
    this.peer = `${socket.localAddress}:${socket.localPort}`;
    this.closed = new Promise((resolve) => socket.once('close', () => resolve()));
    this.#socket = socket.resume().on('error', (error: Error): void => {
      this.error = error;
    });
    void this.#pump(pace);
  }

  get isOpen(): boolean {
    return this.#socket.writable;
  }

  /** Half-closes, and waits until the service has read it all and closed too. */
  finish(): Promise<void> {
    this.#socket.end();
    return this.closed;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#socket.destroy();
  }

  async #pump({ burst, pauseMs }: Pace): Promise<void> {
    while (this.isOpen) {
      const bytes = plainFrames(this.name, this.sent + 1, burst);
      this.sent += burst;
      await new Promise((resolve) => this.#socket.write(bytes, resolve));
      await sleep(pauseMs);
    }
  }
}

/** Sends numbered frames through the client, which resends whatever has no ACK. */
export class ProducerSender implements Numbered, AsyncDisposable {
  readonly name: string;
  sent = 0;
  acked = 0;
  /** The code of each connection or attempt that failed. */
  readonly retries: string[] = [];
  readonly #producer: Producer;
  #failure: unknown;
  #isSending = true;

  constructor(to: string | readonly string[], name: string, pace: Pace = BRISK) {
    this.name = name;
    this.#producer = new Producer({ to, name, onRetry: ({ code }) => this.retries.push(code) });
    disposeAfterTest(this);
    void this.#pump(pace);
  }

  /** Sends no new frames. Those that it has are still resent. */
  stop(): void {
    this.#isSending = false;
  }

  /** Waits for every ACK, and throws if any send failed. */
  async finish(): Promise<void> {
    this.stop();
    await this.#producer.close();
    if (this.#failure !== undefined) throw this.#failure;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.stop();
    this.#producer.destroy();
  }

  async #pump({ burst, pauseMs }: Pace): Promise<void> {
    const stored = (): number => this.acked++;
    const failed = (error: unknown): void => {
      this.#failure ??= error;
    };
    while (this.#isSending) {
      for (let left = burst; left > 0 && this.#producer.hasRoom; left--) {
        this.#producer.send(payloadOf(this.name, ++this.sent)).then(stored, failed);
      }
      await sleep(pauseMs);
    }
  }
}

/** Waits until each producer has had that many more frames acknowledged. */
export async function moreAcks(producers: readonly ProducerSender[], count = 500): Promise<void> {
  await Promise.all(
    producers.map((producer: ProducerSender) => {
      const goal = producer.acked + count;
      const what = (): string => `${producer.name} to get ${goal} acks; it has ${producer.acked}`;
      return waitFor(() => producer.acked >= goal, { what });
    }),
  );
}
