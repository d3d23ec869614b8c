import type { Socket } from 'node:net';
import type { Reason } from '@penstock/protocol';
import type { Transport } from '../transports/transport.ts';
import type { Session, SessionHost } from './session.ts';

/** A connection that is admitted, and waits for its protocol. Its handshake's time limit is running. */
export interface ServedConnection extends SessionHost {
  /** The fastest transport for the socket's own bytes. */
  transportFor(socket: Socket): Transport;
  begin(transport: Transport, session: Session): void;
  /** Reads no more, stores the whole frames that have arrived, and closes. */
  cutOff(reason: Reason | undefined): void;
}

/** Takes over a socket whose PROXY header and TLS handshake are behind it. */
export type Serve = (socket: Socket, connection: ServedConnection) => void;
