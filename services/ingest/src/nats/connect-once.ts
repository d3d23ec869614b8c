import { AsyncLocalStorage } from 'node:async_hooks';
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import type { Socket } from 'node:net';
import { connect, type NatsConnection, type NodeConnectionOptions } from '@nats-io/transport-node';

const NEW_SOCKET = 'net.client.socket';
const attempts = new AsyncLocalStorage<Socket[]>();

/** When a server accepts and never greets, the client gives up and leaves its socket open. This closes it. */
export async function connectOnce(options: NodeConnectionOptions): Promise<NatsConnection> {
  const sockets: Socket[] = [];
  const note = (message: unknown): void => {
    if (attempts.getStore() === sockets) sockets.push((message as { socket: Socket }).socket);
  };
  subscribe(NEW_SOCKET, note);
  try {
    return await attempts.run(sockets, connect, options);
  } catch (error) {
    for (const socket of sockets) socket.destroy();
    throw error;
  } finally {
    unsubscribe(NEW_SOCKET, note);
  }
}
