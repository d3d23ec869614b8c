// Compares a stream with the numbered frames that were sent, to find lost, duplicated, reordered and damaged ones.
import { Objm, setSha256Backend } from '@nats-io/obj';
import { type ObjectPointer, parseBatch } from '@penstock/protocol';
import {
  type NatsSource,
  type Service,
  type StoredMessage,
  scanStream,
  withConnection,
} from '../harness/index.ts';
import { type Numbered, payloadOf, sendsLargeFrames } from './senders.ts';

setSha256Backend('native');

/** A stored payload, as it describes itself. */
interface Identity {
  readonly name: string;
  readonly number: number;
  readonly isIntact: boolean;
}

/** What became of one sender's frames. */
export interface Account {
  readonly name: string;
  readonly sent: number;
  /** Distinct frames. */
  stored: number;
  /** The highest number that is stored. */
  last: number;
  doubled: number;
  /** Frames stored after one with a higher number. */
  late: number;
  /** Frames whose bytes differ from those sent. */
  damaged: number;
}

/** The account of a sender whose every frame is stored once and in order. */
export function flawless({ name, sent }: Numbered): Account {
  return { name, sent, stored: sent, last: sent, doubled: 0, late: 0, damaged: 0 };
}

/** Reads the whole stream, and passes over the frames of other senders. */
export async function audit(
  nats: NatsSource,
  senders: readonly Numbered[],
  stream = 'INGEST',
): Promise<Account[]> {
  const books = new Map(
    senders.map((sender: Numbered) => [
      sender.name,
      { account: { ...flawless(sender), stored: 0, last: 0 }, seen: new Uint8Array(sender.sent + 1) },
    ]),
  );
  const hasLarge = senders.some(({ name }: Numbered) => sendsLargeFrames(name));
  const largeFrames = hasLarge ? await identifyLargeFrames(nats, stream) : undefined;
  await scanStream(nats, stream, (message: StoredMessage): void => {
    const large = largeFrames?.get(message.sequence);
    for (const { name, number, isIntact } of large === undefined
      ? payloadsOf(message).map(identify)
      : [large]) {
      const book = books.get(name);
      if (book === undefined) continue;
      const { account, seen } = book;
      if (!(number <= account.sent) || !isIntact) account.damaged++;
      else if (seen[number] === 1) account.doubled++;
      else {
        seen[number] = 1;
        account.stored++;
        if (number < account.last) account.late++;
        else account.last = number;
      }
    }
  });
  return [...books.values()].map(({ account }) => account);
}

/** Waits until the service holds no frame. Call it once the senders have finished. */
export async function allConfirmed(service: Service): Promise<void> {
  const isEmpty = async (): Promise<boolean> =>
    (await service.metric('penstock_frames_unconfirmed')) === 0 &&
    (await service.metric('penstock_pool_used_bytes')) === 0;
  await service.until(isEmpty, 'NATS had confirmed every frame');
}

function identify(payload: string): Identity {
  const [name = '', digits] = payload.split(' ', 2);
  return { name, number: Number(digits), isIntact: payload === payloadOf(name, Number(digits)) };
}

/** Follows each pointer with the stock client. Gives the frames by the sequences of their pointers. */
async function identifyLargeFrames(nats: NatsSource, stream: string): Promise<Map<number, Identity>> {
  const pointers = new Map<number, ObjectPointer>();
  await scanStream(nats, stream, ({ sequence, headers, data }: StoredMessage): void => {
    if ('Penstock-Object' in headers) pointers.set(sequence, JSON.parse(data.toString()));
  });
  return withConnection(nats, async (connection): Promise<Map<number, Identity>> => {
    const frames = new Map<number, Identity>();
    for (const [sequence, { bucket, name }] of pointers) {
      const bytes = await (await new Objm(connection).open(bucket)).getBlob(name);
      frames.set(sequence, identify(Buffer.from(bytes ?? []).toString('latin1')));
    }
    return frames;
  });
}

function payloadsOf({ data, headers }: StoredMessage): string[] {
  if ('Penstock-Batch' in headers)
    return (parseBatch(data) ?? []).map(({ payload }) => payload.toString('latin1'));
  if (!('Penstock-Pack' in headers)) return [data.toString('latin1')];
  const payloads: string[] = [];
  for (let at = 0; at < data.length; at += 4 + data.readUInt32BE(at)) {
    payloads.push(data.toString('latin1', at + 4, at + 4 + data.readUInt32BE(at)));
  }
  return payloads;
}
