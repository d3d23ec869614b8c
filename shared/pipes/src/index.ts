export { PipeBuffer } from './pipe-buffer.ts';
export { PipeError, type PipeErrorCode } from './pipe-error.ts';
export { type MemoryPool, Segment } from './segment.ts';
export type { Delimiter } from './segment-chain.ts';
export { defaultPool, SegmentPool, type SegmentPoolOptions } from './segment-pool.ts';
export { Sequence, type SequencePosition } from './sequence.ts';
export { SequenceReader } from './sequence-reader.ts';
