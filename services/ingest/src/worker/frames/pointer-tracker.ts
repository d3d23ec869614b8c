// Follows the pointers in an outbox, and tells the bucket where each was stored. An object is freed
// only after that, so one whose pointer still waits here is safe however long the wait is.
import { pointedName } from '../../nats/bucket-layout.ts';
import type { RecordTable } from '../publish/record-table.ts';
import type { Bucket } from './bucket/object-store.ts';

interface UnconfirmedPointer {
  readonly subject: string;
  readonly objectName: string;
}

export class PointerTracker {
  readonly #recordTable: RecordTable;
  readonly #bucket: Bucket;
  /** By record number. */
  readonly #unconfirmed = new Map<number, UnconfirmedPointer>();

  /** Takes over the pointers that a dead worker left in the outbox. */
  constructor(recordTable: RecordTable, bucket: Bucket) {
    this.#recordTable = recordTable;
    this.#bucket = bucket;
    for (let record = recordTable.first; record < recordTable.next; record++) this.#track(record);
  }

  /** The outbox's newest record is a pointer. */
  trackNewest(): void {
    // A record that left the outbox unconfirmed was refused. Its dead letter is the pointer now.
    for (const record of this.#unconfirmed.keys()) {
      if (record >= this.#recordTable.first) break;
      this.#unconfirmed.delete(record);
    }
    this.#track(this.#recordTable.next - 1);
  }

  /** JetStream confirmed a record, which may be any frame's, with this stream sequence. */
  confirmed(record: number, sequence: number): void {
    const pointer = this.#unconfirmed.size === 0 ? undefined : this.#unconfirmed.get(record);
    if (pointer === undefined) return;
    this.#unconfirmed.delete(record);
    void this.#bucket.recordPointer(pointer.objectName, pointer.subject, sequence);
  }

  #track(record: number): void {
    const { subject, headers } = this.#recordTable.read(record);
    const objectName = pointedName((name: string) => headers.get(name));
    if (objectName === undefined) return;
    this.#unconfirmed.set(record, {
      subject: Buffer.from(subject, 'latin1').toString(),
      objectName,
    });
  }
}
