// Reads what a stream holds with the stock NATS client, independently of Penstock's own consumer.
import { JetStreamApiCodes, JetStreamApiError, jetstreamManager } from '@nats-io/jetstream';
import { connect, type NatsConnection } from '@nats-io/transport-node';
import { waitFor } from './wait-for.ts';

/** A connection, a URL, or anything that has one, such as a `NatsServer`. */
export type NatsSource = NatsConnection | string | { readonly url: string };

export interface StoredMessage {
  readonly sequence: number;
  readonly subject: string;
  readonly data: Buffer;
  readonly headers: Readonly<Record<string, string>>;
}

const PULL_BYTES = 16 * 1024 * 1024;

/** How many messages the stream holds; 0 while it does not exist. */
export function countMessages(source: NatsSource, stream = 'INGEST'): Promise<number> {
  return withConnection(source, async (connection) => {
    const { streams } = await jetstreamManager(connection, { checkAPI: false });
    try {
      return (await streams.info(stream)).state.messages;
    } catch (error) {
      if (error instanceof JetStreamApiError && error.code === JetStreamApiCodes.StreamNotFound) return 0;
      throw error;
    }
  });
}

/** Visits all that the stream holds now, in order, without keeping it. */
export function scanStream(
  source: NatsSource,
  stream: string,
  visit: (message: StoredMessage) => void,
): Promise<void> {
  return withConnection(source, async (connection) => {
    const manager = await jetstreamManager(connection, { checkAPI: false });
    const { state } = await manager.streams.info(stream);
    if (state.messages === 0) return;
    const consumer = await manager.jetstream().consumers.get(stream);
    // A cluster can lose the first pull of a new consumer. Short heartbeats get it repeated within seconds.
    const pull = { max_bytes: PULL_BYTES, expires: 2000, idle_heartbeat: 1000 };
    for await (const message of await consumer.consume(pull)) {
      const headers: Record<string, string> = {};
      for (const [name, values] of message.headers ?? []) headers[name] = values.join(',');
      const { buffer, byteOffset, byteLength } = message.data;
      const data = Buffer.from(buffer, byteOffset, byteLength);
      visit({ sequence: message.seq, subject: message.subject, data, headers });
      if (message.seq >= state.last_seq || message.info.pending === 0) break;
    }
  });
}

/** All that the stream holds now, in order. */
export async function readStream(source: NatsSource, stream = 'INGEST'): Promise<StoredMessage[]> {
  const messages: StoredMessage[] = [];
  await scanStream(source, stream, (message) => messages.push(message));
  return messages;
}

/** Waits until the stream holds at least `count` messages, and returns all that it holds. */
export function waitForMessages(
  source: NatsSource,
  count: number,
  stream = 'INGEST',
): Promise<StoredMessage[]> {
  return withConnection(source, async (connection) => {
    let stored = 0;
    const isEnough = async (): Promise<boolean> => {
      stored = await countMessages(connection, stream);
      return stored >= count;
    };
    await waitFor(isEnough, { what: () => `${count} messages in ${stream}, which has ${stored}` });
    return readStream(connection, stream);
  });
}

export async function withConnection<T>(
  source: NatsSource,
  use: (connection: NatsConnection) => Promise<T>,
): Promise<T> {
  if (typeof source !== 'string' && 'publish' in source) return use(source);
  const connection = await connect({ servers: typeof source === 'string' ? source : source.url });
  try {
    return await use(connection);
  } finally {
    await connection.close();
  }
}
