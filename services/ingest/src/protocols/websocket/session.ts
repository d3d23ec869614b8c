import type { Socket } from 'node:net';
import { parseFraming } from '@penstock/framing';
import { SequenceReader } from '@penstock/pipes';
import type { Reason } from '@penstock/protocol';
import type { WebSocket } from 'ws';
import type { Origin } from '../../intake/address-book.ts';
import { Intake } from '../../intake/intake.ts';
import { messageUnit, PING_UNIT, WebSocketTransport } from '../../transports/websocket-transport.ts';
import type { LostMessage } from '../../transports/ws-internals.ts';
import { PlainSession } from '../plain.ts';
import type { ServedConnection } from '../serve.ts';
import type { FrameProgress, SessionHost } from '../session.ts';

/** How the transport marks the ends of messages. */
const MESSAGES = parseFraming('u32be');

/** Serves a WebSocket that has just opened, whichever side dialled. */
export function beginWebSocket(
  ws: WebSocket,
  socket: Socket,
  connection: ServedConnection,
  origin: Origin,
): void {
  const fail = (reason: Reason): void => connection.cutOff(reason);
  const transport = new WebSocketTransport(ws, socket, connection.route, fail);
  connection.begin(transport, new WebSocketSession(connection, origin, transport));
}

/** A plain session that also answers for the message which its transport has not finished. */
class WebSocketSession extends PlainSession {
  readonly #host: SessionHost;
  readonly #transport: WebSocketTransport;
  #writeLetter: (() => boolean) | undefined = undefined;

  constructor(host: SessionHost, origin: Origin, transport: WebSocketTransport) {
    super(host, origin, host.route.listener.framing ?? MESSAGES);
    this.#host = host;
    this.#transport = transport;
  }

  override get neededBytes(): number {
    return super.neededBytes + (this.#host.route.listener.framing ? this.#host.route.maxWholeBytes : 0);
  }

  override get sendsPings(): boolean {
    return true;
  }

  override abandon(reader: SequenceReader, reason: Reason): boolean {
    this.#writeLetter ??= this.#letterFor(this.#transport.lostMessage, reader, reason);
    return super.abandon(reader, reason) && this.#writeLetter();
  }

  override progress(heldBytes: number): FrameProgress | undefined {
    const receivedBytes = this.#transport.unfinishedBytes;
    return (
      super.progress(heldBytes) ?? (receivedBytes > 0 ? { receivedBytes, expectedBytes: null } : undefined)
    );
  }

  override hint(): string | undefined {
    return this.#host.route.listener.framing ? super.hint() : 'check the network and the peer';
  }

  /** A feed may want its own ping and never answer it, so the protocol's goes too. */
  override ping(): void {
    const { ping } = this.#host.route.listener.keepAlive;
    if (ping !== undefined) this.#host.write(messageUnit(ping));
    this.#host.write(PING_UNIT);
  }

  /** The message's letter comes after that of an unfinished frame in the pipe. */
  #letterFor(lost: LostMessage | undefined, pipe: SequenceReader, reason: Reason): () => boolean {
    if (lost === undefined) return (): boolean => true;
    const { route, addresses, settlement } = this.intake;
    const sequence = settlement.takenCount + (super.progress(pipe.remaining) === undefined ? 1 : 2);
    const intake = new Intake(route, addresses.origin, this.#host);
    const leading = new SequenceReader(lost.leading);
    const why = this.#transport.failure ?? { ...reason, code: 'truncated' };
    return (): boolean => intake.abandon(leading, sequence, lost.sizeBytes, why);
  }
}
