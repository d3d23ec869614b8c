import { digitCount, type Envelope, headerBytes, writeEnd } from './publish-record.ts';

const SPACE = 0x20;
const ZERO = 0x30;
const WORD_BYTES = 4;
const MAX_INT32 = 2 ** 31 - 1;

/**
 * Writes what comes before a record's payload. The last envelope's text is kept as bytes and copied by words,
 * which halves the cost of a small message against writing it from strings.
 */
export class HeadWriter {
  readonly #bytes: Buffer;
  readonly #view: DataView;
  readonly #replyPrefix: string | undefined;
  #envelope: Envelope | undefined = undefined;
  /** The addresses, the lead and the trail, one after another. */
  #text: Buffer = Buffer.alloc(0);
  #textView = viewOf(this.#text);
  #leadStart = 0;
  #trailStart = 0;
  #textEnd = 0;

  /** Without a `replyPrefix`, it writes for core NATS. */
  constructor(bytes: Buffer, replyPrefix: string | undefined) {
    this.#bytes = bytes;
    this.#view = viewOf(bytes);
    this.#replyPrefix = replyPrefix;
  }

  /** Gives the offset of the payload. */
  write(
    start: number,
    envelope: Envelope,
    replyNumber: number,
    number: number,
    payloadBytes: number,
  ): number {
    if (this.#replyPrefix === undefined)
      return writeEnd(this.#bytes, this.writeAddresses(start, envelope, payloadBytes));
    return this.writeSizesAndHeaders(
      this.writeAddresses(start, envelope, replyNumber),
      envelope,
      number,
      payloadBytes,
    );
  }

  /** Writes a control line as far as its first number, and gives the offset behind that. */
  writeAddresses(start: number, envelope: Envelope, number: number): number {
    if (envelope !== this.#envelope) this.#load(envelope);
    return this.#writeDecimal(this.#copyText(start, 0, this.#leadStart), number);
  }

  /** Writes the rest of the control line and the headers, and gives the offset of the payload. */
  writeSizesAndHeaders(start: number, envelope: Envelope, number: number, payloadBytes: number): number {
    if (envelope !== this.#envelope) this.#load(envelope);
    const bytes = this.#bytes;
    const headersSize = headerBytes(envelope, number);
    bytes[start] = SPACE;
    let at = this.#writeDecimal(start + 1, headersSize);
    bytes[at++] = SPACE;
    at = writeEnd(bytes, this.#writeDecimal(at, headersSize + payloadBytes));
    at = this.#writeDecimal(this.#copyText(at, this.#leadStart, this.#trailStart), number);
    return this.#copyText(at, this.#trailStart, this.#textEnd);
  }

  #load(envelope: Envelope): void {
    const { subject, lead, trail } = envelope;
    const addresses =
      this.#replyPrefix === undefined ? `PUB ${subject} ` : `HPUB ${subject} ${this.#replyPrefix}`;
    this.#envelope = envelope;
    this.#leadStart = addresses.length;
    this.#trailStart = this.#leadStart + lead.length;
    this.#textEnd = this.#trailStart + trail.length;
    if (this.#textEnd > this.#text.length) {
      this.#text = Buffer.alloc(2 * this.#textEnd);
      this.#textView = viewOf(this.#text);
    }
    this.#text.write(this.#replyPrefix === undefined ? addresses : addresses + lead + trail, 'latin1');
  }

  /** Each piece is at least a word long, so its last word may overlap the one before. */
  #copyText(at: number, from: number, end: number): number {
    const source = this.#textView;
    const target = this.#view;
    const shift = at - from;
    const last = end - WORD_BYTES;
    for (let i = from; i < last; i += WORD_BYTES) target.setInt32(i + shift, source.getInt32(i, true), true);
    target.setInt32(last + shift, source.getInt32(last, true), true);
    return end + shift;
  }

  #writeDecimal(start: number, value: number): number {
    const bytes = this.#bytes;
    const end = start + digitCount(value);
    let at = end;
    let high = value;
    for (; high > MAX_INT32; high = (high - (high % 10)) / 10) bytes[--at] = ZERO + (high % 10);
    // Division of 32-bit integers is several times faster than that of doubles.
    for (let low = high | 0; at > start; low = (low / 10) | 0) bytes[--at] = ZERO + (low % 10);
    return end;
  }
}

function viewOf({ buffer, byteOffset, length }: Buffer): DataView {
  return new DataView(buffer, byteOffset, length);
}
