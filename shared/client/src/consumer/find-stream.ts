import { PenstockError } from '../penstock-error.ts';
import type { ConsumerOptions } from './options.ts';
import type { Session } from './session.ts';

const DEFAULT_STREAM = 'INGEST';

/** The stream to read. A subject that it cannot hold is an error, since waiting for it would be in vain. */
export async function findStream(
  { manager }: Session,
  { stream, subject }: ConsumerOptions,
): Promise<string> {
  const names: string[] = [];
  for await (const name of manager.streams.names(subject)) names.push(name);
  const wanted =
    stream ?? (subject !== undefined && names.length === 1 ? names[0] : undefined) ?? DEFAULT_STREAM;
  if (names.includes(wanted)) return wanted;
  const choices = `${names.slice(0, 10).join(', ')}${names.length > 10 ? ' and more' : ''}`;
  if (subject === undefined) {
    const advice = names.length === 0 ? 'start the service, which creates it' : `name one of ${choices}`;
    throw new PenstockError('not-found', `NATS has no stream ${wanted}; ${advice}`);
  }
  if (names.length === 0) {
    throw new PenstockError(
      'not-found',
      `no stream holds ${subject}; check it against the listener's subject`,
    );
  }
  throw new PenstockError('not-found', `${subject} is held by ${choices}; name one of them as the stream`);
}
