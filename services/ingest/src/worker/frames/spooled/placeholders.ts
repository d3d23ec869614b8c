// Follows the placeholders in one outbox. The publisher stops at each until its file is in the bucket, and then sends the
// pointer in its place. So a large frame keeps its order among the frames of its connection, also across a restart.
import type { ObjectPointer, Reason } from '@penstock/protocol';
import type { Refusal } from '../../publish/outbox.ts';
import { readRecord } from '../../publish/publish-record.ts';
import { RecordState } from '../../publish/record-table.ts';
import type { FrameFile } from '../../publish/spool/frame-file.ts';
import type { Spool } from '../../publish/spool/spool.ts';
import type { Route } from '../route.ts';
import { leadingBytes } from './file-reading.ts';
import { type FileUploads, PARALLEL_UPLOADS } from './file-uploads.ts';
import { FILE_HEADER, pointerRecord } from './placeholder.ts';

/**
 * A full bucket may hold up a listener's other frames for this long. Then the large frame is set aside. The sweeper needs
 * half of that to free the room of a dead process's uploads.
 */
const FULL_BUCKET_MS = 60_000;
/** After this long, the later frames give their room back, since their pointers cannot be sent first. */
const TAKE_ROOM_AFTER_MS = 500;
/** The sweeper frees a full bucket within a few seconds, if consumers keep up. A longer wait is a stall. */
const STALL_AFTER_MS = 5000;

const SET_ASIDE: Reason = {
  code: 'overloaded',
  message: 'the bucket has no room for a large frame, so it cannot be acknowledged; send it again later',
};

export interface PlaceholdersHost {
  /** Whether some frames are set aside and wait for their upload. */
  readonly hasFramesAside: boolean;
  /** The oldest placeholder that waits gets no room in the bucket. */
  needsRoom(file: FrameFile): void;
  /** The file has no placeholder any more, and is still to be sent. */
  setAside(file: FrameFile): void;
  /** The file has a placeholder in the outbox. */
  queued(file: FrameFile): void;
  /** JetStream has stored the pointer to that object. `finished` follows. */
  stored(file: FrameFile, objectName: string, subject: string, sequence: number): void;
  /** NATS has the file's frame, or the frame is lost. */
  finished(file: FrameFile): void;
}

interface Placeholder {
  readonly fileName: string;
  /** Undefined if the file is gone. */
  readonly file: FrameFile | undefined;
  /** What is sent in its place, until that is confirmed. */
  pointer?: ObjectPointer | undefined;
  /** Why it is taken out of the outbox unsent. */
  withdrawal?: 'duplicate' | 'lost' | 'aside' | 'too-large';
}

/** The placeholder that waits for room in the bucket. */
interface Blocked {
  readonly record: number;
  readonly sinceMs: number;
}

export class Placeholders {
  /** Some placeholder waits for its upload. */
  isWaiting = false;
  readonly #route: Route;
  readonly #spool: Spool;
  readonly #uploads: FileUploads;
  readonly #host: PlaceholdersHost;
  /** By record number, oldest first. */
  readonly #byRecord = new Map<number, Placeholder>();
  /** Each file's first placeholder. A worker's death can leave copies of it, which are not sent. */
  readonly #files = new Map<FrameFile, number>();
  #blocked: Blocked | undefined = undefined;

  constructor(route: Route, spool: Spool, uploads: FileUploads, host: PlaceholdersHost) {
    this.#route = route;
    this.#spool = spool;
    this.#uploads = uploads;
    this.#host = host;
  }

  get isEmpty(): boolean {
    return this.#byRecord.size === 0;
  }

  trackNewest(): void {
    this.track(this.#route.outbox.recordTable.next - 1);
  }

  /** Takes note of a record of the outbox, if it is a placeholder. */
  track(record: number): void {
    const { recordTable, publisher } = this.#route.outbox;
    const fileName = recordTable.read(record).headers.get(FILE_HEADER);
    if (fileName === undefined) return;
    const file = this.#spool.frameFiles.find(fileName);
    const placeholder: Placeholder = { fileName, file };
    this.#byRecord.set(record, placeholder);
    publisher.sendLimit = Math.min(publisher.sendLimit, record);
    if (file === undefined) return;
    file.placeholderCount++;
    if (this.#files.has(file)) placeholder.withdrawal = 'duplicate';
    else this.#files.set(file, record);
    file.hadPlaceholder = true;
    this.#host.queued(file);
  }

  /** JetStream confirmed a record, which may be any frame's, with this stream sequence. */
  confirmed(record: number, sequence: number): void {
    const placeholder = this.#byRecord.size === 0 ? undefined : this.#byRecord.get(record);
    const { recordTable } = this.#route.outbox;
    if (placeholder?.pointer === undefined || recordTable.stateOf(record) !== RecordState.Confirmed) return;
    const subject = Buffer.from(recordTable.subjectOf(record), 'latin1').toString();
    this.#host.stored(placeholder.file as FrameFile, placeholder.pointer.name, subject, sequence);
    placeholder.pointer = undefined;
  }

  /** For the outbox's oldest record, which is refused: what to make a dead letter of, or undefined if it needs none. */
  resolve(refusal: Refusal): Refusal | undefined {
    const record = this.#route.outbox.recordTable.first;
    const placeholder = this.#byRecord.get(record);
    if (placeholder === undefined) return refusal;
    const { file, withdrawal } = placeholder;
    const deadLetter = this.#deadLetterOf(record, placeholder, refusal);
    if (deadLetter !== undefined || withdrawal === 'duplicate') return deadLetter;
    refusal.owner?.lost?.(withdrawal === 'lost' ? undefined : SET_ASIDE);
    if (file?.state !== 'unsent') return undefined;
    this.#forget(record, placeholder);
    this.#host.setAside(file);
    return undefined;
  }

  /** Call it after the outbox's own step. */
  step(nowMs: number): void {
    const { recordTable, publisher } = this.#route.outbox;
    let sendLimit = Infinity;
    let activeCount = 0;
    // Room goes to the frames in their order. Otherwise later ones could hold the room that an earlier one waits for.
    let allHoldRoom = true;
    let blocked: Blocked | undefined;
    for (const [record, placeholder] of this.#byRecord) {
      const state = recordTable.stateOf(record);
      if (state === RecordState.Gone) this.#finish(record, placeholder);
      if (state !== RecordState.Pending && state !== RecordState.Held) continue;
      const { file } = placeholder;
      if (
        (activeCount >= PARALLEL_UPLOADS || !allHoldRoom) &&
        file !== undefined &&
        !this.#uploads.has(file)
      ) {
        sendLimit = Math.min(sendLimit, record);
        break;
      }
      const outcome = this.#review(record, placeholder, sendLimit === Infinity, nowMs);
      if (outcome === 'waiting' && !this.#uploads.of(file as FrameFile).holdsRoom) allHoldRoom = false;
      if (outcome === 'waiting' && sendLimit === Infinity) {
        sendLimit = record;
        blocked = this.#blocked;
      }
      if (outcome !== 'withdrawn' && state === RecordState.Pending) activeCount++;
    }
    publisher.sendLimit = sendLimit;
    this.isWaiting = sendLimit < Infinity;
    this.#noteBlocked(blocked, nowMs);
  }

  #review(
    record: number,
    placeholder: Placeholder,
    isFirst: boolean,
    nowMs: number,
  ): 'ready' | 'waiting' | 'withdrawn' {
    const { file, fileName, withdrawal } = placeholder;
    const { frameFiles } = this.#spool;
    if (file === undefined) {
      frameFiles.missing(fileName);
      return this.#withdraw(record, placeholder, 'lost');
    }
    if (file.state === 'sent' || withdrawal === 'duplicate')
      return this.#withdraw(record, placeholder, 'duplicate');
    const uploads = this.#uploads;
    // Frames that are set aside keep their own order, so a later one joins them.
    const mustFollow = isFirst && this.#host.hasFramesAside && uploads.fullBecause !== undefined;
    if (mustFollow && !uploads.has(file)) return this.#setAside(record, placeholder, file);
    const upload = uploads.of(file);
    const { outcome } = upload;
    if (outcome === 'stored') return this.#withdraw(record, placeholder, 'duplicate');
    if (outcome === 'no-room') return this.#withdraw(record, placeholder, 'too-large');
    if (outcome === 'damaged') {
      frameFiles.damaged(file);
      return this.#withdraw(record, placeholder, 'lost');
    }
    if (outcome === undefined) {
      const blockedMs = isFirst ? this.#blockedMs(record, nowMs) : 0;
      if (blockedMs >= TAKE_ROOM_AFTER_MS && !upload.holdsRoom) this.#host.needsRoom(file);
      const isOverdue = blockedMs >= FULL_BUCKET_MS || (isFirst && upload.keepsFailing);
      return mustFollow || isOverdue ? this.#setAside(record, placeholder, file) : 'waiting';
    }
    if (placeholder.pointer !== outcome) {
      const { recordTable, publisher } = this.#route.outbox;
      placeholder.pointer = outcome;
      publisher.substitute(record, pointerRecord(recordTable.read(record), outcome));
    }
    upload.isReferenced ||= isFirst;
    return 'ready';
  }

  #blockedMs(record: number, nowMs: number): number {
    if (this.#blocked?.record !== record) this.#blocked = { record, sinceMs: nowMs };
    return nowMs - this.#blocked.sinceMs;
  }

  /** A stall keeps its first cause, since the bucket's may change with every poll. */
  #noteBlocked(blocked: Blocked | undefined, nowMs: number): void {
    const { publisher } = this.#route.outbox;
    const cause = blocked && this.#uploads.fullBecause;
    this.#blocked = cause === undefined ? undefined : blocked;
    if (nowMs - (this.#blocked?.sinceMs ?? nowMs) < STALL_AFTER_MS) publisher.limitedBecause = undefined;
    else publisher.limitedBecause ??= `frames wait in the spool behind a large frame: ${cause}`;
  }

  #setAside(record: number, placeholder: Placeholder, file: FrameFile): 'withdrawn' {
    const message =
      'the bucket does not take a large frame, so later frames go ahead of it; it stays in the spool until it is stored';
    this.#spool.frameFiles.delayed(file, message);
    return this.#withdraw(record, placeholder, 'aside');
  }

  #withdraw(
    record: number,
    placeholder: Placeholder,
    why: NonNullable<Placeholder['withdrawal']>,
  ): 'withdrawn' {
    const { outbox, parts, tooLargeForBucket } = this.#route;
    placeholder.withdrawal = why;
    outbox.publisher.refuse(record, tooLargeForBucket.message);
    // This runs inside a step, where the outbox cannot ask for the next one.
    parts.after(0, (): void => outbox.schedule());
    return 'withdrawn';
  }

  #deadLetterOf(record: number, { file, withdrawal }: Placeholder, refusal: Refusal): Refusal | undefined {
    const route = this.#route;
    if (file !== undefined && withdrawal === 'too-large') {
      const payload = leadingBytes(file, this.#spool.frameFiles, route);
      return { ...refusal, record: { ...refusal.record, payload }, wholeBytes: file.payloadBytes };
    }
    const pointer = withdrawal === undefined ? route.outbox.publisher.substitutes.get(record) : undefined;
    return pointer && { ...refusal, record: readRecord(pointer, 0) };
  }

  /**
   * The file is deleted only once no later worker or process can find its placeholder, in the ring or on disk. A dead
   * letter that replaces it is saved by then.
   */
  #finish(record: number, placeholder: Placeholder): void {
    const { publisher, spool } = this.#route.outbox;
    if (publisher.isPinningBytes || !spool?.isTrimmed) return;
    const { file } = placeholder;
    const isOwn = file !== undefined && this.#files.get(file) === record;
    this.#forget(record, placeholder);
    if (isOwn) this.#host.finished(file);
  }

  #forget(record: number, { file }: Placeholder): void {
    this.#byRecord.delete(record);
    this.#route.outbox.publisher.substitutes.delete(record);
    if (file === undefined) return;
    file.placeholderCount--;
    if (this.#files.get(file) === record) this.#files.delete(file);
  }
}
