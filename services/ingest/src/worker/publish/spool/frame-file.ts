// One large frame, or one large dead letter, in the spool's folder. This is a stored format, which docs/spool.md describes.
//
//     name    <listener>.<worker>.<number>.<id>.frame, or .letter
//     file    | header | payload | description, as JSON |
//
// The header is written again when the file is finished, when an upload begins, and when its pointer is stored.
// The methods throw the system's error when the disk fails.
import { crc32 } from 'node:zlib';
import type { Disk } from './disk.ts';

const VERSION = 1;
const MAGIC = Buffer.from('PENFRAME');
const Field = {
  Version: 8,
  DescriptionBytes: 12,
  PayloadBytes: 16,
  PayloadChecksum: 24,
  DescriptionChecksum: 28,
  Seconds: 32,
  UploadId: 36,
  UploadSeconds: 52,
  PointerSequence: 56,
  Checksum: 64,
} as const;
const HEADER_BYTES = 68;

const NAME = /^([^.]+)\.(\d+)\.(\d+)\.([0-9a-f]{16})\.(frame|letter)$/;

export interface FrameFileName {
  readonly listener: string;
  readonly worker: number;
  /** Orders a worker's files, also across runs. */
  readonly number: number;
  /** Random, so that no later file gets the name of one that was deleted. */
  readonly id: string;
  readonly kind: 'frame' | 'letter';
}

/** `sent`: NATS has the frame, or it is given up. The file is then empty or gone. */
export type FrameFileState = 'unfinished' | 'unsent' | 'sent';

/** The latest upload of a file: its nuid in the bucket, and when it began, in seconds since 1970. */
export interface UploadNote {
  readonly nuid: string;
  readonly seconds: number;
  /** The stream sequence of its pointer, or 0 until JetStream has confirmed that. */
  readonly pointerSequence: number;
}

export function parseFrameFileName(text: string): FrameFileName | undefined {
  const [, listener, worker, number, id = '', kind] = NAME.exec(text) ?? [];
  if (listener === undefined) return undefined;
  return {
    listener,
    worker: Number(worker),
    number: Number(number),
    id,
    kind: kind as FrameFileName['kind'],
  };
}

export class FrameFile {
  readonly name: FrameFileName;
  /** The name as it stands in the folder. */
  readonly text: string;
  state: FrameFileState = 'unfinished';
  /** An earlier thread or process wrote it. */
  isLeftover = false;
  /** An outbox has held a placeholder for it, which is the record that keeps its place among the other frames. */
  hadPlaceholder = false;
  /** How many such records the outboxes hold now. */
  placeholderCount = 0;
  sizeBytes = 0;
  payloadBytes = 0;
  payloadChecksum = 0;
  /** When it was finished, in seconds since 1970. */
  seconds = 0;
  upload: UploadNote | undefined = undefined;
  readonly #disk: Disk;
  #descriptionBytes = 0;
  #descriptionChecksum = 0;

  constructor(disk: Disk, name: FrameFileName) {
    this.name = name;
    this.text = [name.listener, name.worker, name.number, name.id, name.kind].join('.');
    this.#disk = disk;
  }

  /** Takes the file as it was found in the folder, with that size. */
  open(sizeBytes: number): FrameFileState | 'damaged' | 'newer' {
    this.isLeftover = true;
    this.sizeBytes = sizeBytes;
    if (sizeBytes === 0) return 'sent';
    if (sizeBytes < HEADER_BYTES) return 'unfinished';
    const header = Buffer.alloc(HEADER_BYTES);
    this.#disk.read(this.text, 0, header);
    if (header.readUInt32LE(Field.Checksum) !== crc32(header.subarray(0, Field.Checksum))) return 'damaged';
    if (header.readUInt32LE(Field.Version) !== VERSION) return 'newer';
    this.#descriptionBytes = header.readUInt32LE(Field.DescriptionBytes);
    this.#descriptionChecksum = header.readUInt32LE(Field.DescriptionChecksum);
    this.payloadBytes = Number(header.readBigUInt64LE(Field.PayloadBytes));
    this.payloadChecksum = header.readUInt32LE(Field.PayloadChecksum);
    this.seconds = header.readUInt32LE(Field.Seconds);
    const upload = {
      nuid: header.toString('hex', Field.UploadId, Field.UploadSeconds),
      seconds: header.readUInt32LE(Field.UploadSeconds),
      pointerSequence: Number(header.readBigUInt64LE(Field.PointerSequence)),
    };
    if (upload.seconds > 0) this.upload = upload;
    return this.#descriptionBytes === 0 ? 'unfinished' : 'unsent';
  }

  /** Adds to the payload. After a failure, call it again with the same bytes. */
  append(bytes: Buffer): void {
    this.#writeAtEnd(bytes);
    this.payloadBytes += bytes.length;
    this.payloadChecksum = crc32(bytes, this.payloadChecksum);
  }

  finish(description: object, seconds: number): void {
    const bytes = Buffer.from(JSON.stringify(description));
    this.#writeAtEnd(bytes);
    this.#descriptionBytes = bytes.length;
    this.#descriptionChecksum = crc32(bytes);
    this.seconds = seconds;
    this.#disk.write(this.text, 0, this.#header());
  }

  noteUpload(upload: UploadNote | undefined): void {
    this.upload = upload;
    this.#disk.write(this.text, 0, this.#header());
  }

  /** Fills `target` with the payload from `offset` on. Gives false if the file is too short or gone. */
  read(offset: number, target: Buffer): boolean {
    return target.length === 0 || this.#disk.read(this.text, HEADER_BYTES + offset, target) === target.length;
  }

  /** Gives undefined if the description is damaged. */
  readDescription(): object | undefined {
    const bytes = Buffer.alloc(this.#descriptionBytes);
    const isSound = this.read(this.payloadBytes, bytes) && crc32(bytes) === this.#descriptionChecksum;
    return isSound ? JSON.parse(bytes.toString()) : undefined;
  }

  #writeAtEnd(bytes: Buffer): void {
    if (this.sizeBytes === 0) this.#disk.create(this.text, this.#header());
    const offset = HEADER_BYTES + this.payloadBytes;
    this.sizeBytes = offset;
    this.#disk.write(this.text, offset, bytes);
    this.sizeBytes += bytes.length;
  }

  #header(): Buffer {
    const header = Buffer.alloc(HEADER_BYTES);
    MAGIC.copy(header);
    header.writeUInt32LE(VERSION, Field.Version);
    header.writeUInt32LE(this.#descriptionBytes, Field.DescriptionBytes);
    header.writeBigUInt64LE(BigInt(this.payloadBytes), Field.PayloadBytes);
    header.writeUInt32LE(this.payloadChecksum, Field.PayloadChecksum);
    header.writeUInt32LE(this.#descriptionChecksum, Field.DescriptionChecksum);
    header.writeUInt32LE(this.seconds, Field.Seconds);
    header.write(this.upload?.nuid ?? '', Field.UploadId, 'hex');
    header.writeUInt32LE(this.upload?.seconds ?? 0, Field.UploadSeconds);
    header.writeBigUInt64LE(BigInt(this.upload?.pointerSequence ?? 0), Field.PointerSequence);
    header.writeUInt32LE(crc32(header.subarray(0, Field.Checksum)), Field.Checksum);
    return header;
  }
}
