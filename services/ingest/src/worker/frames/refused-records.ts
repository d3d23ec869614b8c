// Makes dead letters of frames that were accepted into an outbox and then refused by NATS for good. A pack or a batch
// gives one dead letter for each of its frames.
import { SequenceReader } from '@penstock/pipes';
import { type BatchFrame, Header, parseBatch, parseJsonObject, type Reason } from '@penstock/protocol';
import type { ListenerConfig } from '../../config/config.ts';
import { keyInSubject } from '../../payloads/subjects/key-in-subject.ts';
import { subjectsOverlap } from '../../payloads/subjects/subject-filters.ts';
import { SubjectTemplate } from '../../payloads/subjects/subject-template.ts';
import { BatchOwner } from '../publish/batches/round.ts';
import type { Refusal } from '../publish/outbox.ts';
import type { PublishRecord } from '../publish/publish-record.ts';
import type { RecordOwner } from '../publish/record-table.ts';
import { AckTracker } from './ack-tracker.ts';
import type { DeadLetter } from './dead-letter-headers.ts';
import type { SenderHeaders } from './envelope-builder.ts';
import type { Retrier } from './fifo-lock.ts';
import { LetterUpload } from './letter-upload.ts';
import type { Steps } from './pending-frame.ts';
import { keepsPayload, type Route } from './route.ts';

const MAX_EARLIER_SETTINGS = 16;

export class RefusedRecords {
  readonly #route: Route;
  readonly #stepOutbox: () => void;
  /** What the listener was before the last reloads, oldest first, and the number of the first record after each. */
  readonly #earlier: { readonly listener: ListenerConfig; readonly endRecord: number }[] = [];
  #progress: Steps | undefined = undefined;

  constructor(route: Route, stepOutbox: () => void) {
    this.#route = route;
    this.#stepOutbox = stepOutbox;
  }

  /** Returns false while it waits for the dead-letter outbox or the bucket. It must then be called again with the same record. */
  take(refusal: Refusal): boolean {
    if (this.#progress === undefined) {
      const { spooledFrames } = this.#route;
      const resolved = spooledFrames === undefined ? refusal : spooledFrames.placeholders.resolve(refusal);
      if (resolved === undefined) return true;
      this.#progress = this.#rejectFrames(resolved);
    }
    if (!this.#progress.next().done) return false;
    this.#progress = undefined;
    return true;
  }

  /** Call it before a reload changes the route. A dead letter must describe its frame as it was accepted. */
  keepSettings(next: ListenerConfig): void {
    const { listener, outbox } = this.#route;
    if (next.subject === listener.subject && next.decode.kind === listener.decode.kind) return;
    if (this.#earlier.push({ listener, endRecord: outbox.recordTable.next }) > MAX_EARLIER_SETTINGS)
      this.#earlier.shift();
  }

  /** For the outbox's oldest record. One that has come back from the spool has a later number, so its subject decides. */
  #acceptedUnder(subject: string): ListenerConfig {
    const { listener, outbox, template } = this.#route;
    const byNumber = this.#earlier.find(({ endRecord }) => outbox.recordTable.first < endRecord);
    if (byNumber !== undefined || subjectsOverlap(template.pattern, subject))
      return byNumber?.listener ?? listener;
    const fits = ({ listener: each }: { readonly listener: ListenerConfig }): boolean =>
      subjectsOverlap(new SubjectTemplate(each.subject, each.name).pattern, subject);
    return this.#earlier.findLast(fits)?.listener ?? listener;
  }

  *#rejectFrames(refusal: Refusal): Steps {
    const { record, owner, because, wholeBytes } = refusal;
    const route = this.#route;
    const reason: Reason = { code: 'refused', message: because };
    const subject = Buffer.from(record.subject, 'latin1').toString();
    const listener = this.#acceptedUnder(subject);
    const key = keyInSubject(listener.subject, listener.name, subject);
    const body = keepsPayload(listener.decode) ? 'payload' : 'decoded';
    const object = record.headers.get(Header.Object);
    for (const [index, { payload, ...frame }] of framesOf(refusal).entries()) {
      const { sequence, peer } = frame;
      // A record that a dead worker left has no owner.
      const frameOwner = owner instanceof BatchOwner ? owner.takeOwner(index) : owner;
      const ackTracker = frameOwner instanceof AckTracker ? frameOwner : undefined;
      if (record.reply === undefined) ackTracker?.rejected(sequence, reason);
      else {
        const sizeBytes =
          object === undefined ? (wholeBytes ?? payload.length) : Number(parseJsonObject(payload)?.size);
        const deadLetter: DeadLetter = {
          ...frame,
          subject: record.subject,
          sizeBytes,
          reason,
          object,
          key,
          body,
          isComplete: wholeBytes === undefined,
        };
        const writer: RecordOwner & Retrier = {
          wake: this.#stepOutbox,
          retry: (): void => route.parts.after(0, this.#stepOutbox),
          confirmed: (): void => {},
          ...ackTracker?.deadLetterOwner(sequence, reason),
        };
        const bytes = {
          header: undefined,
          sizeBytes: payload.length,
          reader: () => new SequenceReader(payload),
        };
        const needsObject = (): boolean =>
          object === undefined &&
          deadLetter.isComplete &&
          route.needsLetterObject(deadLetter, payload.length);
        while (needsObject() && !route.knowsLimits(writer)) yield 'nats';
        const whole = needsObject()
          ? yield* new LetterUpload(route, writer).store(deadLetter, bytes)
          : undefined;
        while (!route.writeDeadLetter({ ...deadLetter, whole }, bytes.reader(), payload.length, writer))
          yield 'nats';
        ackTracker?.deadLetterWritten(sequence);
      }
      ackTracker?.refused(reason);
      route.counters.countRejected(reason.code, 1);
      route.parts.logRejection(reason, peer);
    }
    if (owner instanceof BatchOwner) owner.confirmed();
  }
}

interface RefusedFrame extends Pick<DeadLetter, 'idPrefix' | 'sequence' | 'peer' | 'senderHeaders'> {
  readonly payload: Buffer;
}

/** The record's own id tells which frames it holds. Core publishes have no id, and get no dead letter that would need a payload. */
function framesOf({ record, sequence: lastSequence, frames }: Refusal): RefusedFrame[] {
  const id = record.headers.get(Header.Id) ?? '';
  if (record.headers.has(Header.Batch)) {
    return (parseBatch(record.payload) ?? []).map(
      ({ sender, sequence, payload }: BatchFrame): RefusedFrame => ({
        idPrefix: `${id.slice(0, id.indexOf(':'))}:${sender.producer}:${sender.instance}:`,
        sequence,
        peer: sender.peer,
        senderHeaders: sender.headers,
        payload,
      }),
    );
  }
  const [, idPrefix = '', first = lastSequence - frames + 1] = /^(.*:)(\d+)/.exec(id) ?? [];
  const sender = { idPrefix, peer: record.headers.get(Header.Peer), senderHeaders: senderHeadersOf(record) };
  const payloads = payloadsOf(record);
  return Array.from(
    { length: frames },
    (_: unknown, index: number): RefusedFrame => ({
      ...sender,
      sequence: Number(first) + index,
      payload: payloads[index] ?? record.payload,
    }),
  );
}

function senderHeadersOf({ headers }: PublishRecord): SenderHeaders {
  const isSenders = (name: string): boolean =>
    name === Header.Client || name === Header.Query || !/^(?:Nats|Penstock)-/.test(name);
  return Object.fromEntries(headers.entries().filter(([name]) => isSenders(name)));
}

function payloadsOf({ headers, payload }: PublishRecord): Buffer[] {
  if (!headers.has(Header.Pack)) return [payload];
  const payloads: Buffer[] = [];
  for (let at = 0; at < payload.length; ) {
    const end = at + 4 + payload.readUInt32BE(at);
    payloads.push(payload.subarray(at + 4, end));
    at = end;
  }
  return payloads;
}
