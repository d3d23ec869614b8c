import type { Socket } from 'node:net';
import type { FramingSpec } from '@penstock/framing';
import type { ListenerConfig, ProtocolName } from '../config/config.ts';
import { anonymousOrigin } from './identity.ts';
import { PenstockSession } from './penstock.ts';
import { PlainSession } from './plain.ts';
import type { Serve, ServedConnection } from './serve.ts';

/** Each is called once for a listener on a worker. */
export const PROTOCOLS: Partial<Record<ProtocolName, (listener: ListenerConfig) => Serve>> = {
  plain:
    ({ framing }: ListenerConfig): Serve =>
    (socket: Socket, connection: ServedConnection): void => {
      const session = new PlainSession(connection, anonymousOrigin(connection), framing as FramingSpec);
      connection.begin(connection.transportFor(socket), session);
    },
  penstock:
    (): Serve =>
    (socket: Socket, connection: ServedConnection): void =>
      connection.begin(connection.transportFor(socket), new PenstockSession(connection)),
};
