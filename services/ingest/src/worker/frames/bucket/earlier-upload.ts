// Finds out what became of an upload that a dead worker or an earlier process began for a file of the spool. Otherwise
// each restart would leave another object or another lease behind, which in a small bucket takes the new upload's room.
import type { JetStreamManager } from '@nats-io/jetstream';
import type { ObjectPointer } from '@penstock/protocol';
import { type BucketLayout, readDescription, trackedObject } from '../../../nats/bucket-layout.ts';

/** `stored`: the object's pointer is in a stream, or was. */
export type EarlierUpload = ObjectPointer | 'stored' | undefined;

/** Gives the object if it is whole. If not, its remains are purged. */
export async function reviewEarlierUpload(
  manager: JetStreamManager,
  layout: BucketLayout,
  name: string,
  nuid: string,
): Promise<EarlierUpload> {
  const { streams } = manager;
  const { bucket, stream } = layout;
  const chunkSubject = layout.chunkSubject(nuid);
  const [message, { state }] = await Promise.all([
    streams.getMessage(stream, { last_by_subj: layout.descriptionSubject(name) }),
    streams.info(stream, { subjects_filter: chunkSubject }),
    streams.purge(stream, { filter: layout.leaseSubject(nuid, '*') }),
  ]);
  const found = message === null ? undefined : readDescription(message);
  // A stock client deletes an object by rewriting its description.
  const description = found?.deleted === true ? undefined : found;
  if (description !== undefined && trackedObject(description) !== undefined) return 'stored';
  if (description?.chunks === (state.subjects?.[chunkSubject] ?? 0))
    return { bucket, name, size: Number(description.size), digest: String(description.digest) };
  await layout.removeObject(manager, name);
  return undefined;
}
