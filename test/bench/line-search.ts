// Finds the line number of a word near the end of a 100 MB file, through a pipe and through node:readline.
import { once } from 'node:events';
import { appendFileSync, createReadStream } from 'node:fs';
import { open } from 'node:fs/promises';
import { createInterface } from 'node:readline';
import { Pipe, type PipeReader, type PipeWriter, SegmentPool } from '@penstock/pipes';
import { tempDir } from '../harness/temp-dir.ts';

export interface LineSearchFigures {
  readonly fileBytes: number;
  readonly lineNumber: number;
  /** The median. */
  readonly pipeMs: number;
  /** The better median of two: with Node's default read size, and with the pipe's. */
  readonly readlineMs: number;
  readonly speedup: number;
}

const FILE_BYTES = 100_000_000;
const BLOCK_LINES = 10_000;
const ROUNDS = 5;
const DEFAULT_READ_BYTES = 64 * 1024;
const LARGE_READ_BYTES = 1024 * 1024;
const TARGET_SPEEDUP = 2.5;
const LF = 0x0a;
const WORD = 'tailrace';
/** Several begin as the word does, so that the search has near misses to reject. */
const OTHER_WORDS =
  'the water turns a turbine and leaves through its tail gate to meet that river below'.split(' ');

export async function measureLineSearch(): Promise<LineSearchFigures> {
  await using folder = tempDir();
  const file = folder.write('text.txt', '');
  const { fileBytes, lineNumber } = writeText(file);
  const pool = new SegmentPool({
    memory: Buffer.alloc(8 * LARGE_READ_BYTES),
    segmentBytes: LARGE_READ_BYTES,
  });
  const pipeTimes: number[] = [];
  const smallReadTimes: number[] = [];
  const largeReadTimes: number[] = [];
  for (let round = 0; round < ROUNDS; round++) {
    pipeTimes.push(await timeMs(() => searchWithPipe(file, pool), lineNumber));
    smallReadTimes.push(await timeMs(() => searchWithReadline(file, DEFAULT_READ_BYTES), lineNumber));
    largeReadTimes.push(await timeMs(() => searchWithReadline(file, LARGE_READ_BYTES), lineNumber));
  }
  const pipeMs = median(pipeTimes);
  const readlineMs = Math.min(median(smallReadTimes), median(largeReadTimes));
  return { fileBytes, lineNumber, pipeMs, readlineMs, speedup: readlineMs / pipeMs };
}

async function searchWithPipe(file: string, pool: SegmentPool): Promise<number | undefined> {
  const { reader, writer } = new Pipe({ pool, pauseBytes: 2 * LARGE_READ_BYTES });
  const filling = fill(writer, file).catch((error: unknown) => writer.complete(error));
  try {
    return await findLineNumber(reader, Buffer.from(WORD));
  } finally {
    reader.complete();
    await filling;
  }
}

/** Reads the file straight into the pipe's memory. */
async function fill(writer: PipeWriter, file: string): Promise<void> {
  await using handle = await open(file);
  for (;;) {
    const { bytesRead } = await handle.read(writer.getMemory());
    writer.advance(bytesRead);
    if (bytesRead === 0 || (await writer.flush()).isCompleted) return writer.complete();
  }
}

async function findLineNumber(reader: PipeReader, word: Buffer): Promise<number | undefined> {
  let lineNumber = 1;
  for (;;) {
    const { buffer, isCompleted } = await reader.read();
    const wordAt = buffer.indexOf(word);
    if (wordAt >= 0) return lineNumber + buffer.slice(0, wordAt).count(LF);
    if (isCompleted) return undefined;
    // The last bytes may be the word's first.
    const searched = buffer.slice(0, Math.max(0, buffer.length - word.length + 1));
    lineNumber += searched.count(LF);
    reader.advanceTo(searched.end, buffer.end);
  }
}

/** With the `line` event, which is readline's fastest form. */
async function searchWithReadline(file: string, readBytes: number): Promise<number | undefined> {
  const input = createReadStream(file, { highWaterMark: readBytes });
  const lines = createInterface({ input, crlfDelay: Infinity });
  let lineNumber = 0;
  let found: number | undefined;
  lines.on('line', (line: string): void => {
    lineNumber++;
    if (!line.includes(WORD)) return;
    found ??= lineNumber;
    lines.close();
  });
  await once(lines, 'close');
  input.destroy();
  return found;
}

/** Lines of 4 to 19 words, with the word in the last one. */
function writeText(file: string): Pick<LineSearchFigures, 'fileBytes' | 'lineNumber'> {
  let seed = 1;
  const below = (limit: number): number => {
    seed = (seed * 48_271) % 2_147_483_647;
    return seed % limit;
  };
  const line = (): string =>
    `${Array.from({ length: 4 + below(16) }, () => OTHER_WORDS[below(OTHER_WORDS.length)]).join(' ')}\n`;
  const block = Buffer.from(Array.from({ length: BLOCK_LINES }, line).join(''));
  const blockCount = Math.ceil(FILE_BYTES / block.length);
  for (let count = 0; count < blockCount; count++) appendFileSync(file, block);
  const lastLine = `and down the ${WORD} it goes\n`;
  appendFileSync(file, lastLine);
  return { fileBytes: blockCount * block.length + lastLine.length, lineNumber: blockCount * BLOCK_LINES + 1 };
}

async function timeMs(search: () => Promise<number | undefined>, expected: number): Promise<number> {
  const start = performance.now();
  const found = await search();
  if (found !== expected) throw new Error(`the word is on line ${expected}, but a search answered ${found}`);
  return performance.now() - start;
}

function median(values: readonly number[]): number {
  return values.toSorted((a, b) => a - b)[values.length >> 1] as number;
}

if (import.meta.main) {
  const { fileBytes, lineNumber, pipeMs, readlineMs, speedup } = await measureLineSearch();
  console.log(`line ${lineNumber} of ${(fileBytes / 1e6).toFixed(0)} MB, median of ${ROUNDS}`);
  console.log(`pipe           ${pipeMs.toFixed(0)} ms`);
  console.log(`node:readline  ${readlineMs.toFixed(0)} ms`);
  console.log(`${speedup.toFixed(1)} times as fast; the target is ${TARGET_SPEEDUP}`);
  if (speedup < TARGET_SPEEDUP) process.exitCode = 1;
}
