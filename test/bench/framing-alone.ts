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
const STREAM_FRAMES = 32_768;
const WARM_UP_PASSES = 100;
const PASSES = 1000;
/** One object for each frame would be at least 16. */
const MAX_GARBAGE_BYTES_PER_FRAME = 0.1;

class FrameCopier {
  frames = 0;
  readonly payload = Buffer.from(new SharedArrayBuffer(PAYLOAD_BYTES));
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
      reader.copyTo(this.payload, 0, framer.payloadBytes);
      reader.advance(framer.payloadBytes);
      this.frames++;
    }
    this.#buffer.consume(reader.consumed);
    this.#buffer.keep();
  }
}

export function measureFramingAlone(): FramingFigures {
  const stream = Buffer.from(new SharedArrayBuffer(STREAM_FRAMES * WIRE_BYTES)).fill('penstock');
  for (let at = 0; at < stream.length; at += WIRE_BYTES) stream.writeUInt32BE(PAYLOAD_BYTES, at);
  const copier = new FrameCopier();
  for (let pass = 0; pass < WARM_UP_PASSES; pass++) feed(copier, stream);
  copier.frames = 0;

  const profiler = new GCProfiler();
  profiler.start();
  const heapBeforeBytes = getHeapStatistics().used_heap_size;
  const start = performance.now();
  for (let pass = 0; pass < PASSES; pass++) feed(copier, stream);
  const seconds = (performance.now() - start) / 1000;
  let garbageBytes = getHeapStatistics().used_heap_size - heapBeforeBytes;
  const { statistics } = profiler.stop();
  for (const { beforeGC, afterGC } of statistics) {
    garbageBytes += beforeGC.heapStatistics.usedHeapSize - afterGC.heapStatistics.usedHeapSize;
  }

  const { frames, payload } = copier;
  if (frames !== PASSES * STREAM_FRAMES || !payload.equals(stream.subarray(-PAYLOAD_BYTES))) {
    throw new Error(`cut ${frames} frames of ${PASSES * STREAM_FRAMES}, or the last one is wrong`);
  }
  return {
    frames,
    framesPerSecond: frames / seconds,
    garbageBytesPerFrame: garbageBytes / frames,
    collections: statistics.length,
  };
}

function feed(copier: FrameCopier, stream: Buffer): void {
  for (let at = 0; at < stream.length; at += READ_BYTES)
    copier.receive(stream, at, Math.min(at + READ_BYTES, stream.length));
}

if (import.meta.main) {
  const { frames, framesPerSecond, garbageBytesPerFrame, collections } = measureFramingAlone();
  console.log(`${frames} frames of ${PAYLOAD_BYTES} bytes, each cut and copied out`);
  console.log(`${(framesPerSecond / 1e6).toFixed(1)} million frames a second`);
  console.log(`${garbageBytesPerFrame.toFixed(4)} bytes of garbage a frame, ${collections} collections`);
  if (garbageBytesPerFrame > MAX_GARBAGE_BYTES_PER_FRAME) process.exitCode = 1;
}
