import type { FramingSpec } from '@penstock/framing';

/** What a listener takes unless its `maxFrameSize` says otherwise, and the most that it may say. */
export const DEFAULT_MAX_FRAME_BYTES = 8 * 1024 * 1024;
const HIGHEST_MAX_FRAME_BYTES = 4000 * 1024 * 1024;

/** A frame that declares no length is held in memory until its end shows. */
const MAX_HELD_BYTES = 64 * 1024 * 1024;

export function frameLimitBytes(spec: FramingSpec): number {
  return spec.kind === 'length' || spec.kind === 'netstring' ? HIGHEST_MAX_FRAME_BYTES : MAX_HELD_BYTES;
}
