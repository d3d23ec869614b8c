// A placeholder is the outbox record of a large frame that is in a file of the spool. It has the headers of the frame's
// pointer, but names the file and not an object. It never goes to NATS: the pointer is sent in its place.
import { Header, type ObjectPointer } from '@penstock/protocol';
import type { Envelope, PublishRecord } from '../../publish/publish-record.ts';
import type { DeadLetter } from '../dead-letter-headers.ts';
import { type FrameOrigin, originEnvelope } from '../envelope-builder.ts';

/** It begins like `Header.Object`, so an outbox announces a placeholder as it announces a pointer. */
export const FILE_HEADER = `${Header.Object}-File`;

/** What a `.frame` file says of its payload. This and `LetterDescription` are stored formats. */
export interface FrameDescription extends FrameOrigin {
  readonly sequence: number;
  readonly subject: string;
}

/** What a `.letter` file says of its payload. */
export type LetterDescription = Omit<DeadLetter, 'object' | 'whole'>;

export function placeholderEnvelope(frame: FrameDescription, fileName: string): Envelope {
  return originEnvelope(frame.subject, frame, { [FILE_HEADER]: fileName });
}

/** The publish of the pointer that stands for a placeholder. It has the same subject and reply subject. */
export function pointerRecord({ subject, reply, headers }: PublishRecord, pointer: ObjectPointer): Buffer {
  const lines = headers
    .entries()
    .map(([name, value]) =>
      name === FILE_HEADER ? `${Header.Object}: ${pointer.bucket}/${pointer.name}` : `${name}: ${value}`,
    );
  const head = Buffer.from(['NATS/1.0', ...lines, '', ''].join('\r\n'), 'latin1');
  const body = Buffer.from(JSON.stringify(pointer));
  const controlLine = `HPUB ${subject} ${reply} ${head.length} ${head.length + body.length}\r\n`;
  return Buffer.concat([Buffer.from(controlLine, 'latin1'), head, body, Buffer.from('\r\n')]);
}
