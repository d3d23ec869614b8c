import type { LengthFieldSpec } from '../framing-spec.ts';
import { BaseFramer, type ScanResult } from './base-framer.ts';

/**
 * The arithmetic that all length fields share. A subclass reads the field.
 *
 *     |<- offset ->| length field |<- value + adjust ->|
 *     |<--- strip --->|<----------- payload ---------->|
 */
export abstract class LengthFieldFramer extends BaseFramer {
  protected readonly offset: number;
  readonly #adjust: number;
  readonly #strip: number | undefined;

  constructor(spec: LengthFieldSpec) {
    super();
    this.offset = spec.offset;
    this.#adjust = spec.adjust;
    this.#strip = spec.strip;
  }

  protected declared(value: number, fieldEnd: number, arrivedBytes: number): ScanResult {
    const frameBytes = fieldEnd + value + this.#adjust;
    const strip = this.#strip ?? fieldEnd;
    if (frameBytes < fieldEnd || frameBytes < strip) return this.#tooShort(value, Math.max(fieldEnd, strip));
    // Callers may step over the header at once, and it can reach past the length field.
    if (arrivedBytes < strip) return 'more';
    return this.found(strip, frameBytes - strip, 0);
  }

  #tooShort(value: number, headerBytes: number): 'failed' {
    return this.malformed(`a length of ${value} makes the frame shorter than its ${headerBytes}-byte header`);
  }
}
