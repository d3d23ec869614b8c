import { JetStreamApiCodes } from '@nats-io/jetstream';
import { parseJsonObject } from '@penstock/protocol';

const MESSAGE_TOO_LARGE = 10054;
const HEADERS_TOO_LARGE = 10097;
const STORE_FAILED = 10077;

const STORED_START = Buffer.from('{"stream":"');
const STORED_MIDDLE = Buffer.from('","seq":');
const QUOTE = 0x22;
const CLOSING_BRACE = 0x7d;
const ZERO = 0x30;

/** JetStream's answer to a publish. A number is the sequence under which the message is stored. */
export type PublishAck =
  | number
  | { readonly kind: 'too-large' }
  /** The subject's last sequence is not the expected one. */
  | { readonly kind: 'conflict'; readonly lastSequence: number; readonly because: string }
  | { readonly kind: 'failed'; readonly because: string };

const NO_STREAM: PublishAck = {
  kind: 'failed',
  because:
    'no stream answers for the subject (no responders); create one that covers it, or wait for its leader',
};

/** An empty body is the server's own word that nobody listens. */
export function parsePublishAck(bytes: Uint8Array, start: number, end: number): PublishAck {
  if (start === end) return NO_STREAM;
  const sequence = plainSequence(bytes, start, end - 1);
  if (sequence > 0) return sequence;
  const { seq, error } = parseJsonObject(Buffer.from(bytes.subarray(start, end))) ?? {};
  if (typeof error === 'object' && error !== null) return refusalOf(error);
  if (error === undefined && typeof seq === 'number' && seq > 0) return seq;
  return { kind: 'failed', because: 'the reply is no JetStream ack; check what else answers on the subject' };
}

function refusalOf({
  err_code: code,
  description,
}: {
  err_code?: unknown;
  description?: unknown;
}): PublishAck {
  if (code === MESSAGE_TOO_LARGE || code === HEADERS_TOO_LARGE) return { kind: 'too-large' };
  const text = String(description).slice(0, 200);
  const remedy = code === STORE_FAILED ? '; if the stream is full, raise its limits or remove messages' : '';
  const because = `JetStream refuses messages: ${text} (${Number(code)})${remedy}`;
  const [, last] = code === JetStreamApiCodes.StreamWrongLastSequence ? (/: (\d+)$/.exec(text) ?? []) : [];
  return last === undefined
    ? { kind: 'failed', because }
    : { kind: 'conflict', lastSequence: Number(last), because };
}

/** Reads exactly `{"stream":"NAME","seq":N}`, which nearly every ack is, without making garbage. Else gives 0. */
function plainSequence(body: Uint8Array, start: number, last: number): number {
  if (!hasAt(body, start, STORED_START)) return 0;
  let at = start + STORED_START.length;
  while (at < last && body[at] !== QUOTE) at++;
  if (!hasAt(body, at, STORED_MIDDLE) || body[last] !== CLOSING_BRACE) return 0;
  let sequence = 0;
  for (at += STORED_MIDDLE.length; at < last; at++) {
    const digit = (body[at] as number) - ZERO;
    if (digit < 0 || digit > 9) return 0;
    sequence = sequence * 10 + digit;
  }
  return sequence;
}

export function hasAt(body: Uint8Array, start: number, expected: Uint8Array): boolean {
  if (start + expected.length > body.length) return false;
  for (let i = 0; i < expected.length; i++) if (body[start + i] !== expected[i]) return false;
  return true;
}
