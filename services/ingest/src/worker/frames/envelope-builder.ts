// Builds the subject and the headers (the envelope) of one connection's frames. Consecutive frames with the same
// subject share one envelope, so the hot path builds no strings.
import type { SequenceReader } from '@penstock/pipes';
import { encodeBatchSender, encodeClientId, encodeName, Header, messageIdPrefix } from '@penstock/protocol';
import type { Decoded } from '../../payloads/decoders/decoder.ts';
import { partitionHashOf } from '../../payloads/subjects/partition.ts';
import type { SubjectTemplate } from '../../payloads/subjects/subject-template.ts';
import { encodeTokens } from '../../payloads/subjects/subject-tokens.ts';
import { type Envelope, envelopeOf } from '../publish/publish-record.ts';
import type { Route } from './route.ts';

const NO_KEY = new Uint8Array(0);
const DOT = 0x2e;

/** Headers whose values a sender chose. Each is one line of text, with one character for each byte. */
export type SenderHeaders = Readonly<Record<string, string>>;

export function sizeOfHeaders(headers: SenderHeaders): number {
  return Object.entries(headers).reduce((sum, [name, value]) => sum + `${name}: ${value}\r\n`.length, 0);
}

/** Who sends the frames. `instance` tells one run of a producer's sequence numbers from another. */
export interface FrameSource {
  readonly producer: string;
  readonly instance: string;
  readonly peer: string;
  /** MQTT's client id, as it came. */
  readonly client?: string | undefined;
  /** What `keepHeaders` and `keepQuery` keep of an HTTP request. */
  readonly headers?: SenderHeaders | undefined;
  /** The byte at which a key splits into subject tokens. A dot by default. */
  readonly keySeparator?: number;
  /** Each frame gets a message of its own, even where the listener packs. */
  readonly isUnpacked?: boolean;
}

/** What every message, pointer, placeholder and dead letter says of where its frame came from. */
export interface FrameOrigin {
  readonly idPrefix: string;
  readonly peer: string | undefined;
  readonly senderHeaders?: SenderHeaders | undefined;
}

/** An envelope with the origin's headers, followed by `more`. */
export function originEnvelope(
  subject: string,
  { idPrefix, peer, senderHeaders }: FrameOrigin,
  more?: Readonly<Record<string, string | undefined>>,
): Envelope {
  return envelopeOf(subject, Header.Id, idPrefix, { [Header.Peer]: peer, ...senderHeaders, ...more });
}

export class EnvelopeBuilder {
  readonly source: FrameSource;
  readonly #route: Route;
  #key: Uint8Array = NO_KEY;
  #envelope: Envelope | undefined = undefined;
  /** The template under which `#envelope` also suits the next frame. A reload may give the route another. */
  #currentFor: SubjectTemplate | undefined = undefined;
  #partitionHash: number | undefined = undefined;

  constructor(route: Route, source: FrameSource) {
    this.#route = route;
    this.source = source;
  }

  get idPrefix(): string {
    return messageIdPrefix(this.#route.listener.name, this.source.producer, this.source.instance);
  }

  /** They go on every message, pointer and dead letter of this source. */
  get senderHeaders(): SenderHeaders | undefined {
    const { client, headers } = this.source;
    return client ? { [Header.Client]: encodeClientId(client), ...headers } : headers;
  }

  get origin(): FrameOrigin {
    return { idPrefix: this.idPrefix, peer: this.source.peer, senderHeaders: this.senderHeaders };
  }

  /** How a batch names this source. */
  get batchSender(): string {
    const { producer, instance, peer } = this.source;
    return encodeBatchSender({
      producer: encodeName(producer),
      instance: encodeName(instance),
      peer,
      headers: this.senderHeaders ?? {},
    });
  }

  /** The value of a dead letter's `Penstock-Key`. */
  get keyHeader(): string | undefined {
    return this.#key.length === 0 ? undefined : encodeTokens(this.#key, this.source.keySeparator ?? DOT);
  }

  /** The subject of the latest frame that has been given one. */
  get lastSubject(): string | undefined {
    return this.#envelope?.subject;
  }

  /** The next frame's subject, or undefined if it depends on the frame's decoded fields. */
  get knownSubject(): string | undefined {
    return this.#route.template.usesFields ? undefined : this.envelope(undefined).subject;
  }

  /** Consumes the key of the frames that follow. */
  readKey(reader: SequenceReader, keyBytes: number): void {
    if (keyBytes === this.#key.length && (keyBytes === 0 || reader.isNext(this.#key, true))) return;
    const key = new Uint8Array(keyBytes);
    reader.copyTo(key);
    reader.advance(keyBytes);
    this.setKey(key);
  }

  setKey(key: Uint8Array): void {
    this.#key = key;
    if (this.#route.template.usesKey) this.#currentFor = undefined;
  }

  envelope(decoded: Decoded | undefined): Envelope {
    return this.#currentFor === this.#route.template ? (this.#envelope as Envelope) : this.#render(decoded);
  }

  /** The envelope of the message that points to a large frame's `object`. It keeps the frame's subject. */
  pointerEnvelope({ subject }: Envelope, object: string): Envelope {
    return originEnvelope(subject, this.origin, { [Header.Object]: object });
  }

  #render(decoded: Decoded | undefined): Envelope {
    const { template, maxSubjectBytes } = this.#route;
    const { producer, client, keySeparator = DOT } = this.source;
    if (template.usesPartition) this.#partitionHash ??= partitionHashOf(this.source);
    const text = template.render({
      partitionHash: this.#partitionHash,
      producer,
      client,
      key: this.#key,
      keySeparator,
      decoded,
    });
    // An outbox holds text as one character for each byte. Placeholders are encoded as ASCII, but the template's own
    // text may not be.
    const isPlain = text.length <= maxSubjectBytes && template.isAscii;
    // An overlong subject is cut to one byte over the limit. That is enough to refuse it, and keeping all of it could
    // cost each idle connection megabytes.
    const subject = isPlain ? text : Buffer.from(text).toString('latin1', 0, maxSubjectBytes + 1);
    const last = this.#envelope;
    this.#currentFor = template.usesFields ? undefined : template;
    if (last === undefined) this.#envelope = originEnvelope(subject, this.origin);
    else if (last.subject !== subject) this.#envelope = { subject, lead: last.lead, trail: last.trail };
    return this.#envelope as Envelope;
  }
}
