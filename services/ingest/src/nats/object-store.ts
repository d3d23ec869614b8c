import { setTimeout as sleep } from 'node:timers/promises';
import {
  JetStreamApiCodes,
  JetStreamApiError,
  type JetStreamManager,
  jetstreamManager,
} from '@nats-io/jetstream';
import { headers as createHeaders } from '@nats-io/transport-node';
import { largeBucket, type ObjectPointer, parseJsonObject } from '@penstock/protocol';
import { backoffMs } from '../backoff.ts';
import { messageOf } from '../config/problems.ts';
import type { NatsClient } from './nats-client.ts';

const REQUEST_TIMEOUT_MS = 3000;
const FIRST_RETRY_MS = 50;
const MAX_RETRY_MS = 2000;
/** For tidying up, which must not hold a connection for ever. Time without NATS uses none of them. */
const TIDY_ATTEMPTS = 5;

/** Chunks that the bucket has confirmed. */
export interface StoredChunks {
  readonly nuid: string;
  readonly count: number;
  readonly maxChunkBytes: number;
  readonly sizeBytes: number;
  readonly sha256: Buffer;
}

/** The bucket of large frames. No promise of it rejects. */
export interface Bucket {
  chunkSubject(nuid: string): string;
  /** Makes the chunks an object. One of that name and content is used in their place, if it will last. */
  complete(name: string, chunks: StoredChunks, objectAgeMs: number): Promise<ObjectPointer>;
  readChunk(sequence: number): Promise<Uint8Array | undefined>;
  discard(nuid: string): Promise<unknown>;
}

/** Writes what the stock object-store client reads. That client's own `put` retries nothing. */
export class ObjectStore implements Bucket {
  readonly #client: NatsClient;
  readonly #bucket: string;
  readonly #stream: string;
  readonly #warn: (message: string) => void;

  constructor(client: NatsClient, streamName: string, warn: (message: string) => void) {
    this.#client = client;
    this.#bucket = largeBucket(streamName);
    this.#stream = `OBJ_${this.#bucket}`;
    this.#warn = warn;
  }

  chunkSubject(nuid: string): string {
    return `$O.${this.#bucket}.C.${nuid}`;
  }

  async complete(name: string, chunks: StoredChunks, objectAgeMs: number): Promise<ObjectPointer> {
    const digest = `SHA-256=${paddedBase64Url(chunks.sha256)}`;
    const pointer = { bucket: this.#bucket, name, size: chunks.sizeBytes, digest };
    const owner = await this.#retry('complete a large frame', Infinity, (manager: JetStreamManager) =>
      this.#claimName(manager, pointer, chunks, objectAgeMs),
    );
    if (owner === 'another') return this.complete(`${name}-${chunks.nuid}`, chunks, objectAgeMs);
    if (owner === 'twin') await this.discard(chunks.nuid);
    return pointer;
  }

  readChunk(seq: number): Promise<Uint8Array | undefined> {
    return this.#retry(
      'read back an unfinished frame',
      TIDY_ATTEMPTS,
      async ({ streams }: JetStreamManager) => {
        return (await streams.getMessage(this.#stream, { seq }))?.data;
      },
    );
  }

  discard(nuid: string): Promise<unknown> {
    return this.#retry('remove unused chunks', TIDY_ATTEMPTS, ({ streams }: JetStreamManager) =>
      streams.purge(this.#stream, { filter: this.chunkSubject(nuid) }),
    );
  }

  async #claimName(
    manager: JetStreamManager,
    pointer: ObjectPointer,
    { nuid, count, maxChunkBytes }: StoredChunks,
    objectAgeMs: number,
  ): Promise<'ours' | 'twin' | 'another'> {
    const subject = `$O.${this.#bucket}.M.${paddedBase64Url(Buffer.from(pointer.name))}`;
    const mtime = new Date().toISOString();
    const options = { max_chunk_size: maxChunkBytes };
    const info = JSON.stringify({ ...pointer, nuid, chunks: count, mtime, deleted: false, options });
    const headers = createHeaders();
    headers.set('Nats-Rollup', 'sub');
    try {
      await manager.jetstream().publish(subject, info, { headers, expect: { lastSubjectSequence: 0 } });
      return 'ours';
    } catch (error) {
      const isTaken =
        error instanceof JetStreamApiError && error.code === JetStreamApiCodes.StreamWrongLastSequence;
      if (!isTaken) throw error;
    }
    const message = await manager.streams.getMessage(this.#stream, { last_by_subj: subject });
    if (message === null) throw new Error('the object of that name has just expired');
    const existing = parseJsonObject(Buffer.from(message.data)) ?? {};
    if (existing.nuid === nuid) return 'ours';
    // A pointer lasts half as long as an object. Another quarter allows for chunks older than their description.
    const willLast = objectAgeMs === 0 || Date.now() - message.time.getTime() < objectAgeMs / 4;
    return existing.digest === pointer.digest && existing.deleted !== true && willLast ? 'twin' : 'another';
  }

  async #retry<T>(
    what: string,
    attempts: number,
    attempt: (manager: JetStreamManager) => Promise<T>,
  ): Promise<T | undefined> {
    for (let failures = 0, round = 1; failures < attempts; round++) {
      const { connection, downBecause } = this.#client;
      try {
        if (connection !== undefined && downBecause === undefined) {
          return await attempt(
            await jetstreamManager(connection, { checkAPI: false, timeout: REQUEST_TIMEOUT_MS }),
          );
        }
      } catch (error) {
        failures++;
        this.#warn(`cannot ${what} in the bucket ${this.#bucket}: ${messageOf(error)}`);
      }
      await sleep(backoffMs(round, FIRST_RETRY_MS, MAX_RETRY_MS));
    }
    return undefined;
  }
}

function paddedBase64Url(bytes: Buffer): string {
  return bytes.toString('base64').replaceAll('+', '-').replaceAll('/', '_');
}
