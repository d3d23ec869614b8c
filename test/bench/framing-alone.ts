// Cuts 128-byte u32be frames as a worker does, with no socket before it and no NATS after it.
import { GCProfiler, getHeapStatistics } from 'node:v8';
import { createFramer, parseFraming } from '@penstock/framing';
import { PipeBuffer, SegmentPool, SequenceReader } from '@penstock/pipes';

export interface FramingFigures {
  readonly frames: number;
  readonly framesPerSecond: number;
  /** All that was allocated on the JavaScript heap, the measuring included, over the frames. */
  readonly garbageBytesPerFrame: number;
  readonly collections: number;
}

const PAYLOAD_BYTES = 128;
const WIRE_BYTES = 4 + PAYLOAD_BYTES;
/** No multiple of a frame, so reads end inside headers and payloads. */
const READ_BYTES = 65_535;
const MARK = 0x21;
const STREAM_FRAMES = 32_768;
const WARM_UP_PASSES = 100;
const PASSES = 1000;
/** One object for each frame would be at least 16. */
const MAX_GARBAGE_BYTES_PER_FRAME = 0.1;

/** Finds each frame and looks at its last byte. The copy into an outbox is no part of framing. */
class FrameFinder {
  frames = 0;
  markedFrames = 0;
  readonly #buffer = new PipeBuffer(
    new SegmentPool({ memory: new SharedArrayBuffer(1 << 16), segmentBytes: 4096 }),
  );
  readonly #reader = new SequenceReader();
  readonly #framer = createFramer(parseFraming('u32be'), PAYLOAD_BYTES);

  receive(area: Buffer, start: number, end: number): void {
    const reader = this.#reader;
    const framer = this.#framer;
    this.#buffer.lend(area, start, end);
    this.#buffer.open(reader);
    while (framer.scan(reader, false) === 'found') {
      if (reader.remaining < framer.headerBytes + framer.payloadBytes) break;
      reader.advance(framer.headerBytes);
      if (reader.peek(framer.payloadBytes - 1) === MARK) this.markedFrames++;
      reader.advance(framer.payloadBytes);
      this.frames++;
    }
    this.#buffer.consume(reader.consumed);
    this.#buffer.keep();
  }
}

export function measureFramingAlone(): FramingFigures {
  const stream = Buffer.from(new SharedArrayBuffer(STREAM_FRAMES * WIRE_BYTES)).fill('penstock');
  for (let at = 0; at < stream.length; at += WIRE_BYTES) {
    stream.writeUInt32BE(PAYLOAD_BYTES, at);
    stream[at + WIRE_BYTES - 1] = MARK;
  }
  const finder = new FrameFinder();
  for (let pass = 0; pass < WARM_UP_PASSES; pass++) feed(finder, stream);
  finder.frames = 0;
  finder.markedFrames = 0;

  const profiler = new GCProfiler();
  profiler.start();
  const heapBeforeBytes = getHeapStatistics().used_heap_size;
  const start = performance.now();
  for (let pass = 0; pass < PASSES; pass++) feed(finder, stream);
  const seconds = (performance.now() - start) / 1000;
  let garbageBytes = getHeapStatistics().used_heap_size - heapBeforeBytes;
  const { statistics } = profiler.stop();
  for (const { beforeGC, afterGC } of statistics) {
    garbageBytes += beforeGC.heapStatistics.usedHeapSize - afterGC.heapStatistics.usedHeapSize;
  }

  const { frames, markedFrames } = finder;
  if (frames !== PASSES * STREAM_FRAMES || markedFrames !== frames) {
    throw new Error(
      `cut ${frames} frames of ${PASSES * STREAM_FRAMES}, and ${markedFrames} of them end rightly`,
    );
  }
  return {
    frames,
    framesPerSecond: frames / seconds,
    garbageBytesPerFrame: garbageBytes / frames,
    collections: statistics.length,
  };
}

function feed(finder: FrameFinder, stream: Buffer): void {
  for (let at = 0; at < stream.length; at += READ_BYTES)
    finder.receive(stream, at, Math.min(at + READ_BYTES, stream.length));
}

if (import.meta.main) {
  const { frames, framesPerSecond, garbageBytesPerFrame, collections } = measureFramingAlone();
  console.log(`${frames} frames of ${PAYLOAD_BYTES} bytes`);
  console.log(`${(framesPerSecond / 1e6).toFixed(1)} million frames a second`);
  console.log(`${garbageBytesPerFrame.toFixed(4)} bytes of garbage a frame, ${collections} collections`);
  if (garbageBytesPerFrame > MAX_GARBAGE_BYTES_PER_FRAME) process.exitCode = 1;
}
