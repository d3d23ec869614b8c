// Builds a dead letter's headers: why its frame was rejected, and what a replay needs to know about the frame.
import {
  type DeadLetterBody,
  encodeReason,
  Header,
  type ObjectPointer,
  type Reason,
} from '@penstock/protocol';
import { KIB } from '../../config/units.ts';
import type { Envelope } from '../publish/publish-record.ts';
import { type FrameOrigin, originEnvelope, sizeOfHeaders } from './envelope-builder.ts';

const MAX_REASON_BYTES = 768;
/** JetStream limits a message's headers to 64 KiB. */
const MAX_VARYING_BYTES = 61 * KIB;
/** About what the headers of fixed size take, with the names of the others. */
const FIXED_BYTES = 200;

/** What a dead letter says of its frame. */
export interface DeadLetter extends FrameOrigin {
  readonly sequence: number;
  readonly subject: string | undefined;
  /** As `{key}` renders it. */
  readonly key: string | undefined;
  readonly sizeBytes: number;
  readonly reason: Reason;
  readonly body: DeadLetterBody;
  /** The bytes offered for the body hold all of the frame. */
  readonly isComplete: boolean;
  /** `<bucket>/<name>`, when the letter's body is a pointer to the frame and not the frame. */
  readonly object?: string | undefined;
  /** The object with all the bytes that were offered for the body, when the body is only their start. */
  readonly whole?: ObjectPointer | undefined;
}

/** The sender's headers, the reason, the subject and the key share half of `maxMessageBytes`, in that order. */
export function deadLetterEnvelope(letter: DeadLetter, subject: string, maxMessageBytes: number): Envelope {
  const whole = letter.whole && JSON.stringify(letter.whole);
  const fixedBytes = FIXED_BYTES + (whole?.length ?? 0);
  let roomBytes = Math.min(MAX_VARYING_BYTES, Math.max(0, maxMessageBytes - fixedBytes) >> 1);
  roomBytes = Math.max(0, roomBytes - sizeOfHeaders(letter.senderHeaders ?? {}));
  const ifFits = (value: string | undefined): string | undefined => {
    if (value === undefined || value.length > roomBytes) return undefined;
    roomBytes -= value.length;
    return value;
  };
  const reason = ifFits(encodeReason(letter.reason.message, Math.min(MAX_REASON_BYTES, roomBytes)));
  const frameSubject = ifFits(letter.subject);
  const key = ifFits(letter.key);
  return originEnvelope(subject, letter, {
    [Header.Object]: letter.object,
    [Header.ObjectPointer]: whole,
    [Header.Error]: letter.reason.code,
    [Header.Reason]: reason,
    [Header.Body]: letter.body,
    [Header.Complete]: String(letter.isComplete && key === letter.key),
    [Header.Size]: BigInt(letter.sizeBytes).toString(),
    [Header.Subject]: frameSubject,
    [Header.Key]: key,
  });
}
