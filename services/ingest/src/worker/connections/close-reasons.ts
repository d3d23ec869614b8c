// The codes and messages with which the service closes a connection. Each says what happened and what to do.
import type { Reason } from '@penstock/protocol';
import { formatDuration } from '../../config/units.ts';
import type { FrameProgress } from '../protocols/session.ts';

export const DRAINING: Reason = { code: 'draining', message: 'the service is stopping; connect again' };
export const UNFINISHED_AT_STOP: Reason = {
  code: 'draining',
  message:
    'input of this connection still waits for NATS, and is lost at drainTimeout unless it is sent again; ' +
    'a spool with room would keep it',
};
export const MAX_AGE: Reason = {
  code: 'max-age',
  message: 'the connection reached maxConnectionAge; connect again',
};

export const LISTENER_RETIRED: Reason = {
  code: 'draining',
  message: 'a reload has replaced or removed the listener; connect again',
};

export const TOKEN_REVOKED: Reason = {
  code: 'unauthorized',
  message: "the producer's token was revoked or changed; connect again with a valid one",
};
export const TOKEN_REQUIRED: Reason = {
  code: 'unauthorized',
  message: 'a reload has given the listener tokens; connect again with one',
};

export const NOT_READING: Reason = {
  code: 'timeout',
  message: 'the peer does not read its replies; it must read while it writes',
};

export const SILENT_DECOMPRESSOR: Reason = {
  code: 'overloaded',
  message:
    'a compressed stream was silent while others waited for its memory; connect again, or raise memoryPerWorker',
};

/** How a connection ended that the service found no fault with. */
export const ENDINGS = {
  closed: 'the peer closed the connection',
  lost: 'the peer reset the connection, or the network failed',
  unopened: 'the peer left before its handshake was done',
  finished: 'it ended in good order: the peer asked for that, or was idle between requests',
} as const;

export function silent(timeoutMs: number, hint: string | undefined): Reason {
  const remedy = hint ?? 'check the network and keepAlive';
  return { code: 'timeout', message: `nothing was read for ${formatDuration(timeoutMs)}; ${remedy}` };
}

export function tooSlow(
  frame: FrameProgress | undefined,
  timeoutMs: number,
  hint: string | undefined,
): Reason {
  const what = frame === undefined ? 'the handshake' : `a frame (${describe(frame)})`;
  const remedy = hint ?? 'check the network and the framing';
  return {
    code: 'timeout',
    message: `${what} did not finish within frameTimeout (${formatDuration(timeoutMs)}); ${remedy}`,
  };
}

export function truncated(frame: FrameProgress, hint: string | undefined): Reason {
  const remedy = hint ?? 'if every connection ends so, check framing';
  return {
    code: 'truncated',
    message: `the connection ended inside a frame (${describe(frame)}); ${remedy}`,
  };
}

export function evicted(frame: FrameProgress | undefined): Reason {
  const what = frame === undefined ? 'a frame' : `a frame (${describe(frame)})`;
  return {
    code: 'overloaded',
    message: `${what} stopped arriving while others waited for its memory; send faster, or raise memoryPerWorker`,
  };
}

export function ignoredGoodbye({ code }: Reason, wasPaused: boolean, hadUnread: boolean): Reason {
  const cause = wasPaused ? 'while it was paused for NATS or memory' : 'since it did not close when asked to';
  const effect = hadUnread
    ? 'bytes that it had sent were left unread, and are lost unless it sends them again'
    : 'all that had arrived was read';
  return { code, message: `the connection is reset ${cause}; ${effect}` };
}

function describe({ receivedBytes, expectedBytes }: FrameProgress): string {
  const received = receivedBytes.toLocaleString('en-US');
  return expectedBytes === null
    ? `${received} bytes`
    : `${received} of ${expectedBytes.toLocaleString('en-US')} bytes`;
}
