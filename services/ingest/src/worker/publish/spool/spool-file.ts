// What a worker knows of one spool file, and how it finds the files that an earlier thread or process left for it.
import type { Logger } from 'pino';
import type { Disk, ListedFile } from './disk.ts';
import { decodeHeader, type FileName, HEADER_BYTES, parseName } from './file-format.ts';

export interface SpoolFile {
  readonly name: FileName;
  /** The name as it stands in the folder. */
  readonly text: string;
  sizeBytes: number;
  /** NATS has confirmed every entry before this offset. */
  confirmedOffset: number;
}

export interface Leftovers {
  /** Oldest first. */
  readonly files: SpoolFile[];
  /** Higher than the number of any file in the folder. */
  readonly nextNumber: number;
}

/**
 * A connection's frames all lie in the files of one worker. Those files go to one worker again, however many workers
 * there are now, so the frames keep their order.
 */
export function findLeftovers(
  disk: Disk,
  listed: readonly ListedFile[],
  worker: number,
  workerCount: number,
  log: Logger,
): Leftovers {
  const files: SpoolFile[] = [];
  let nextNumber = 1;
  for (const { name: text, sizeBytes } of listed) {
    const name = parseName(text);
    if (name === undefined) continue;
    nextNumber = Math.max(nextNumber, name.number + 1);
    if (name.worker % workerCount !== worker) continue;
    const confirmedOffset = sizeBytes > HEADER_BYTES ? readHeader(disk, text) : sizeBytes;
    if (confirmedOffset === 'newer') {
      log.error(
        { file: text },
        'a later version of Penstock wrote this spool file; it is left for that version',
      );
      continue;
    }
    if (confirmedOffset === 'damaged')
      log.warn(
        { file: text },
        'the header of a spool file is damaged, so all its frames are sent, some perhaps again',
      );
    const offset = confirmedOffset === 'damaged' ? HEADER_BYTES : confirmedOffset;
    files.push({ name, text, sizeBytes, confirmedOffset: Math.min(offset, sizeBytes) });
  }
  files.sort((a: SpoolFile, b: SpoolFile) => a.name.number - b.name.number);
  return { files, nextNumber };
}

function readHeader(disk: Disk, text: string): ReturnType<typeof decodeHeader> {
  const header = Buffer.alloc(HEADER_BYTES);
  try {
    disk.read(text, 0, header);
  } catch {
    // If the file stays unreadable, its queue reports that when it comes to the entries.
    return 'damaged';
  }
  return decodeHeader(header);
}
