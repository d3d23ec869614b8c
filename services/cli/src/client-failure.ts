import { PenstockError } from '@penstock/client';
import { printable } from './printable.ts';
import { UsageError } from './usage-error.ts';

/** A client library's error as a command reports it. Its text may come from the other end of a socket. */
export function commandError(error: unknown): unknown {
  if (!(error instanceof PenstockError)) return error;
  const isUsage = error.code === 'bad-argument' || error.code === 'durable-mismatch';
  return isUsage ? new UsageError(printable(error.message)) : new Error(printable(error.message));
}
