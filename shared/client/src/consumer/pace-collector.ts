const PIECE_SLOTS = 512;
const PIECE_BYTES = PIECE_SLOTS * 8;

/** Stored here so that the compiler cannot leave the allocation out. */
const latest: { piece: unknown[] } = { piece: [] };

/**
 * Chunks lie outside the JavaScript heap, and V8 lets 64 MiB of spent ones pile up unless that heap fills first.
 * As much short-lived heap brings on minor collections, which free them. test/bench/large-frame.ts shows the gain.
 */
export function paceCollector(chunkBytes: number): void {
  for (let left = chunkBytes; left > 0; left -= PIECE_BYTES) latest.piece = new Array(PIECE_SLOTS);
}
