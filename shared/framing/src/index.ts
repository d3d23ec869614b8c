export { parseBytesValue } from './bytes-value.ts';
export { createFramer } from './create-framer.ts';
export type { Framer, FramingFailure } from './framer.ts';
export { declaresLength, describeFraming, FRAMING_NAMES, type FramingSpec } from './framing-spec.ts';
export { hintFor } from './hints.ts';
export { parseFraming } from './parse-framing.ts';
