import type { Socket } from 'node:net';
import { formatAddress } from '../config/address.ts';
import type { Address, ListenerConfig } from '../config/config.ts';
import type { Certificates } from '../mailbox.ts';
import { PROTOCOLS } from '../protocols/protocols.ts';
import type { Serve } from '../protocols/serve.ts';
import type { Connection } from './connection.ts';

/** Asks the supervisor, which alone knows an address's connections on all workers. */
export type Admit = (connection: Connection, address: string) => Promise<boolean>;

/** Leads one listener's sockets through all that comes before their protocol. */
export class Entrance {
  readonly #listener: ListenerConfig;
  readonly #admit: Admit;
  readonly #serve: Serve;

  constructor(listener: ListenerConfig, admit: Admit) {
    this.#listener = listener;
    this.#admit = admit;
    this.#serve = (PROTOCOLS[listener.protocol] as (listener: ListenerConfig) => Serve)(listener);
  }

  setCertificates(_certificates: Certificates): void {}

  async enter(socket: Socket, connection: Connection, peer: Address): Promise<void> {
    const { maxConnectionsPerAddress: limit } = this.#listener;
    connection.peer = formatAddress(peer);
    if (
      limit !== undefined &&
      connection.refusal === undefined &&
      !(await this.#admit(connection, peer.host))
    ) {
      const message = `the address has reached maxConnectionsPerAddress (${limit}); close one, or raise the limit`;
      connection.refusal = { code: 'overloaded', message };
    }
    if (!socket.destroyed) this.#serve(socket, connection);
  }
}
