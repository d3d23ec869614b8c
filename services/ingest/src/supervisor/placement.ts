import type { Socket } from 'node:net';
import type { Reason } from '@penstock/protocol';
import type { Logger } from 'pino';
import type { Config, ListenerConfig } from '../config/config.ts';
import { messageOf } from '../config/problems.ts';
import type { SocketMail } from '../mailbox.ts';
import { MAX_REFUSALS, mostConnections } from '../memory/worker-memory.ts';
import { ignoreError } from '../transports/stream-transport.ts';
import { ProblemLog } from '../worker/problem-log.ts';
import { budgetDescriptors, type DescriptorBudget } from './descriptors.ts';
import type { WorkerSeat } from './worker-seat.ts';

/** A worker this late with its answer may have hung, and would take new sockets down with it. */
const SUSPECT_MS = 1000;

/** Decides whether a socket is let in, and which worker gets it. */
export class Placement {
  readonly problems: ProblemLog;
  /** For each listener, the sockets that were closed without a word. */
  readonly dropped: number[];
  readonly #config: Config;
  readonly #seats: readonly WorkerSeat[];
  readonly #maxLoad: number;
  readonly #descriptors: DescriptorBudget;
  /** For each listener, the sockets that came while no worker ran. */
  readonly #waiting: SocketMail[][];

  constructor(config: Config, seats: readonly WorkerSeat[], log: Logger) {
    this.problems = new ProblemLog(log, '');
    this.dropped = config.listeners.map(() => 0);
    this.#config = config;
    this.#seats = seats;
    this.#maxLoad = mostConnections(config) - config.listeners.length * MAX_REFUSALS;
    this.#descriptors = budgetDescriptors(config);
    this.#waiting = config.listeners.map((): SocketMail[] => []);
  }

  get waitingCount(): number {
    return this.#waiting.reduce((sum: number, queue: SocketMail[]) => sum + queue.length, 0);
  }

  accept(listener: number, socket: Socket): void {
    const { name, maxConnections } = this.#config.listeners[listener] as ListenerConfig;
    const waiting = this.#waiting[listener] as SocketMail[];
    const count = (each: (seat: WorkerSeat) => number): number =>
      this.#seats.reduce((sum: number, seat: WorkerSeat) => sum + each(seat), waiting.length);
    const seat = this.leastLoaded();
    const isFull =
      count((each: WorkerSeat) => each.connections(listener)) >= maxConnections ||
      (seat?.load ?? 0) >= this.#maxLoad;
    const message = `the listener has reached maxConnections (${maxConnections}); raise it, or add instances`;
    const refusal: Reason | undefined = isFull ? { code: 'overloaded', message } : undefined;
    socket.on('error', ignoreError);
    const { limit, maxSockets } = this.#descriptors;
    if (this.#socketCount >= maxSockets) {
      const problem = `the process is at its limit of file descriptors (${limit}); raise ulimit -n, or add instances`;
      this.#drop(listener, socket, `${name}: ${problem}`);
      return;
    }
    if (
      isFull &&
      (seat === undefined || count((each: WorkerSeat) => each.refusals(listener)) >= MAX_REFUSALS)
    ) {
      this.#drop(listener, socket, `${name}: ${message}`);
      return;
    }
    // A dual-stack port reports an IPv4 peer in IPv6's form.
    const address = (socket.remoteAddress ?? '0.0.0.0').replace(/^::ffff:(?=\d+\.)/, '');
    const mail: SocketMail = {
      type: 'socket',
      listener,
      socket,
      address,
      port: socket.remotePort ?? 0,
      refusal,
    };
    if (seat === undefined) waiting.push(mail);
    else this.#move(seat, mail);
  }

  /** Call it when a worker has started. */
  placeWaiting(): void {
    for (const queue of this.#waiting) {
      for (const mail of queue.splice(0)) this.#move(this.leastLoaded() as WorkerSeat, mail);
    }
  }

  /** Among the running workers, one that answers and has NATS is better than any that does not. */
  leastLoaded(): WorkerSeat | undefined {
    const rank = (seat: WorkerSeat): number =>
      seat.silentMs >= SUSPECT_MS ? 2 : Number(seat.natsDownBecause !== undefined);
    let best: WorkerSeat | undefined;
    for (const seat of this.#seats) {
      if (seat.isRunning && (best === undefined || (rank(seat) - rank(best) || seat.load - best.load) < 0))
        best = seat;
    }
    return best;
  }

  get #socketCount(): number {
    return this.#seats.reduce((sum: number, seat: WorkerSeat) => sum + seat.socketCount, this.waitingCount);
  }

  #move(seat: WorkerSeat, mail: SocketMail): void {
    try {
      seat.place(mail);
    } catch (error) {
      this.#drop(mail.listener, mail.socket, `a socket could not be moved to a worker: ${messageOf(error)}`);
    }
  }

  #drop(listener: number, socket: Socket, message: string): void {
    socket.destroy();
    this.dropped[listener] = (this.dropped[listener] as number) + 1;
    this.problems.warn('connections closed', { code: 'overloaded' }, message);
  }
}
