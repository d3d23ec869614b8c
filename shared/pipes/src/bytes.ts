export const NO_BYTES: Buffer = Buffer.alloc(0);

/** Up to here, a loop is done before a native call has begun. */
const LOOP_MAX_BYTES = 24;
/** From here, `fill` repays its fixed cost: it is a plain memcpy, where `copy` crawls on shared memory. */
const FILL_MIN_BYTES = 768;

const { copy } = Buffer.prototype as Buffer;
const fill: (this: Uint8Array, pattern: Uint8Array, start: number, end: number) => void =
  Buffer.prototype.fill;

type BoundedIndexOf = (this: Buffer, sought: number | Uint8Array, start: number, end: number) => number;
const indexOf = Buffer.prototype.indexOf as BoundedIndexOf;
/** Older versions of Node ignore the `end` argument. */
const INDEX_OF_TAKES_END = indexOf.call(Buffer.of(0, 1), 1, 0, 1) === -1;

/** The same memory as a Buffer. */
export function asBuffer(bytes: Uint8Array): Buffer {
  return bytes instanceof Buffer ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}

/** Copies between ranges that the caller has checked and that do not overlap. */
export function copyBytes(
  source: Uint8Array,
  start: number,
  end: number,
  target: Uint8Array,
  at: number,
): void {
  const count = end - start;
  if (count <= LOOP_MAX_BYTES) {
    for (let i = 0; i < count; i++) target[at + i] = source[start + i] as number;
  } else if (count < FILL_MIN_BYTES) {
    copy.call(source, target, at, start, end);
  } else {
    const whole = count === source.length;
    fill.call(
      target,
      whole ? source : new Uint8Array(source.buffer, source.byteOffset + start, count),
      at,
      at + count,
    );
  }
}

/** The index of `byte` from `start` up to `end`, or -1. Never looks at memory past `end`. */
export function findByte(bytes: Buffer, byte: number, start: number, end: number): number {
  if (end - start <= LOOP_MAX_BYTES) {
    for (let i = start; i < end; i++) if (bytes[i] === byte) return i;
    return -1;
  }
  return findWithin(bytes, byte, start, end);
}

/** The index of the first `sought` that lies wholly from `start` up to `end`, or -1. */
export function findWithin(bytes: Buffer, sought: number | Uint8Array, start: number, end: number): number {
  if (INDEX_OF_TAKES_END) return indexOf.call(bytes, sought, start, end);
  return (end === bytes.length ? bytes : bytes.subarray(0, end)).indexOf(sought, start);
}
