// The subjects and records in the bucket of large frames. Workers write them, and the sweeper reads them.
//
//     $O.<bucket>.C.<nuid>                  the chunks of one upload
//     $O.<bucket>.C.lease.<nuid>.<bytes>    an upload in progress, and the room that it has reserved
//     $O.<bucket>.C.lease.waiting.0         rewritten while an upload waits for room that others have reserved
//     $O.<bucket>.M.<base64url of name>     the description of a complete object
import {
  JetStreamApiCodes,
  type JetStreamManager,
  type StoredMsg,
  type StreamInfo,
} from '@nats-io/jetstream';
import { headers as createHeaders } from '@nats-io/transport-node';
import { Header, largeBucket, objectName, parseJsonObject } from '@penstock/protocol';
import { apiCodeOf, NoLeaderError } from './request-errors.ts';

/** The key, in a description's `metadata`, whose value is `<stream> <sequence>` of the object's pointer. */
const POINTER_KEY = 'penstock.pointer';
/** The key that is there until then. Its value is a line `<stream> <sequence> <subject>` for each `PointerPlace`. */
const EXPECTED_KEY = 'penstock.pointer-after';
/** How long an object is kept for a pointer that has not been seen, and may still wait in an outbox or a spool. */
export const POINTER_WAIT_MS = 30 * 86_400_000;

/** Where a pointer may come to be stored: in this stream, after this sequence, on a subject that matches. */
export interface PointerPlace {
  readonly stream: string;
  readonly afterSequence: number;
  readonly subject: string;
}

/** An object whose description says only where its pointer is expected. */
export interface PendingObject {
  readonly name: string;
  readonly nuid: string;
  readonly places: readonly PointerPlace[];
}

/** An object whose description says where its pointer was stored. */
export interface TrackedObject {
  readonly name: string;
  readonly nuid: string;
  readonly stream: string;
  readonly sequence: number;
}

export class BucketLayout {
  readonly bucket: string;
  readonly stream: string;
  readonly allDescriptions: string;
  readonly allLeases: string;
  /** It has the form of a lease, so the sweeper removes one that a dead process left. */
  readonly waitingSubject: string;

  constructor(streamName: string) {
    this.bucket = largeBucket(streamName);
    this.stream = `OBJ_${this.bucket}`;
    this.allDescriptions = `$O.${this.bucket}.M.>`;
    this.allLeases = this.chunkSubject('lease.>');
    this.waitingSubject = this.leaseSubject('waiting', 0);
  }

  chunkSubject(nuid: string): string {
    return `$O.${this.bucket}.C.${nuid}`;
  }

  leaseSubject(nuid: string, reservedBytes: number | '*'): string {
    return this.chunkSubject(`lease.${nuid}.${reservedBytes}`);
  }

  descriptionSubject(name: string): string {
    return `$O.${this.bucket}.M.${paddedBase64Url(Buffer.from(name))}`;
  }

  /** Rewrites a description to say where the pointer is. Does nothing if it has changed or gone meanwhile. */
  recordPointer(
    manager: JetStreamManager,
    stored: StoredMsg,
    stream: string,
    sequence: number,
  ): Promise<void> {
    const metadata = { [POINTER_KEY]: `${stream} ${sequence}` };
    const description = JSON.stringify({ ...readDescription(stored), metadata });
    return replaceMessage(manager, stored.subject, description, stored.seq);
  }

  /** The description goes first, so an interruption leaves only orphaned chunks, which the sweeper frees. */
  async removeObject({ streams }: JetStreamManager, name: string): Promise<void> {
    await streams.purge(this.stream, { filter: this.descriptionSubject(name) });
    await streams.purge(this.stream, { filter: this.chunkSubject(nuidOf(name)) });
  }
}

/** Every upload gets a name of its own, so no two pointers share an object and each can be freed alone. */
export function uniqueObjectName(messageId: string, nuid: string): string {
  return `${objectName(messageId)}-${nuid}`;
}

/** The room that the leases among a stream info's subjects have reserved, one number for each. */
export function reservations({ state }: StreamInfo): number[] {
  return Object.keys(state.subjects ?? {})
    .map((subject: string) => Number(subject.split('.').at(-1)))
    .filter((bytes: number) => bytes > 0);
}

/** Undefined for an object of another program or an earlier release, and while the pointer is unconfirmed. */
export function trackedObject(description: Record<string, unknown>): TrackedObject | undefined {
  const { name, nuid } = description;
  const [, stream, sequence] =
    /^([^\s.*>]+) ([1-9]\d{0,15})$/.exec(metadataOf(description, POINTER_KEY)) ?? [];
  if (stream === undefined || !isOwnName(name) || nuid !== nuidOf(name)) return undefined;
  return { name, nuid, stream, sequence: Number(sequence) };
}

/** The `metadata` of a new object's description. */
export function pendingMetadata(places: readonly PointerPlace[]): Record<string, string> {
  const lines = places.map(({ stream, afterSequence, subject }) => `${stream} ${afterSequence} ${subject}`);
  return { [EXPECTED_KEY]: lines.join('\n') };
}

export function pendingObject(description: Record<string, unknown>): PendingObject | undefined {
  const { name, nuid, deleted } = description;
  if (deleted === true || !isOwnName(name) || nuid !== nuidOf(name)) return undefined;
  const places: PointerPlace[] = [];
  for (const line of metadataOf(description, EXPECTED_KEY).split('\n')) {
    const [, stream, sequence, subject] = /^([^\s.*>]+) (\d{1,16}) ([^ ]+)$/.exec(line) ?? [];
    if (stream === undefined || subject === undefined) return undefined;
    places.push({ stream, afterSequence: Number(sequence), subject });
  }
  return { name, nuid, places };
}

export function readDescription({ data }: StoredMsg): Record<string, unknown> {
  return parseJsonObject(Buffer.from(data)) ?? {};
}

/** The name of the object that a large frame's pointer or a dead letter refers to, given a look-up of its headers. */
export function pointedName(headerOf: (name: string) => string | undefined): string | undefined {
  const pointer = headerOf(Header.ObjectPointer);
  if (!pointer) return headerOf(Header.Object)?.split('/')[1];
  const name = parseJsonObject(Buffer.from(pointer))?.name;
  return typeof name === 'string' ? name : undefined;
}

/** What a stored message is to an object: its pointer, another copy of the same frame, or neither. */
export function relationOf({ header }: StoredMsg, name: string): 'pointer' | 'duplicate' | 'unrelated' {
  if (pointedName((field: string): string => header.get(field)) === name) return 'pointer';
  return name.startsWith(objectName(header.get(Header.Id))) ? 'duplicate' : 'unrelated';
}

/** Replaces the subject's message. With `lastSequence` (0 for none), it does nothing unless that is the last. */
export async function replaceMessage(
  manager: JetStreamManager,
  subject: string,
  body: string,
  lastSequence?: number,
): Promise<void> {
  const headers = createHeaders();
  headers.set('Nats-Rollup', 'sub');
  try {
    await manager
      .jetstream()
      .publish(subject, body, { headers, expect: { lastSubjectSequence: lastSequence } });
  } catch (error) {
    // The client says that JetStream is off when nobody receives a publish, which also happens during an election.
    if (error instanceof Error && error.name === 'JetStreamNotEnabled') throw new NoLeaderError();
    if (apiCodeOf(error) !== JetStreamApiCodes.StreamWrongLastSequence) throw error;
  }
}

export function paddedBase64Url(bytes: Buffer): string {
  return bytes.toString('base64').replaceAll('+', '-').replaceAll('/', '_');
}

function isOwnName(name: unknown): name is string {
  return typeof name === 'string' && /^[0-9a-f]{64}-[0-9a-f]{32}$/.test(name);
}

function metadataOf({ metadata }: Record<string, unknown>, key: string): string {
  return String((metadata as Record<string, unknown> | null | undefined)?.[key]);
}

function nuidOf(name: string): string {
  return name.slice(name.lastIndexOf('-') + 1);
}
