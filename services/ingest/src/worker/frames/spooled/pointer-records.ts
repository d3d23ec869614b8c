// Keeps a stored frame's file until the bucket has recorded where the frame's pointer is. The sweeper cannot find a
// pointer that a consumer has removed, so without that record the object would take the bucket's room for 30 days.
import type { FrameFile } from '../../publish/spool/frame-file.ts';
import type { FrameFiles } from '../../publish/spool/frame-files.ts';
import type { Route } from '../route.ts';

interface Progress {
  isRecorded: boolean;
  /** Nothing else needs the file. */
  isReleased: boolean;
}

export class PointerRecords {
  readonly #route: Route;
  readonly #files: FrameFiles;
  readonly #pending = new Map<FrameFile, Progress>();

  constructor(route: Route, files: FrameFiles) {
    this.#route = route;
    this.#files = files;
  }

  get isEmpty(): boolean {
    return this.#pending.size === 0;
  }

  /** The file notes the sequence too, so that a later worker or process can write the record. */
  add(file: FrameFile, objectName: string, subject: string, sequence: number): void {
    const progress = { isRecorded: false, isReleased: false };
    const { outbox, parts } = this.#route;
    this.#pending.set(file, progress);
    void parts.bucket.recordPointer(objectName, subject, sequence).then((): void => {
      progress.isRecorded = true;
      outbox.schedule();
    });
    if (file.upload !== undefined)
      this.#files.noteUpload(file, { ...file.upload, pointerSequence: sequence });
  }

  /** Deletes the file, now or once its record is written. */
  release(file: FrameFile): void {
    const progress = this.#pending.get(file);
    if (progress === undefined) this.#files.release(file);
    else progress.isReleased = true;
  }

  step(): void {
    for (const [file, { isRecorded, isReleased }] of this.#pending) {
      if (!isRecorded) continue;
      this.#pending.delete(file);
      if (isReleased) this.#files.release(file);
    }
  }
}
