// The spool's folder, behind an interface that the simulation can model and make fail.
import { closeSync, mkdirSync, openSync, readdirSync, readSync, rmSync, statSync, writeSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';

const FILE_MODE = 0o600;
const FOLDER_MODE = 0o700;

export interface ListedFile {
  readonly name: string;
  readonly sizeBytes: number;
}

/** Every method throws the system's error when it fails. */
export interface Disk {
  /** The folder, for messages. */
  readonly path: string;
  list(): ListedFile[];
  /** Fills `target` from `offset` on, and returns how much the file had. A file that is gone has nothing. */
  read(name: string, offset: number, target: Buffer): number;
  create(name: string, bytes: Buffer): void;
  write(name: string, offset: number, bytes: Buffer): void;
  remove(name: string): void;
  /** Resolves once the files, and the folder's list of them, would survive a loss of power. */
  sync(names: readonly string[]): Promise<void>;
}

/** No file stays open between calls, so a worker thread that is terminated leaks no descriptor. */
export class FolderDisk implements Disk {
  readonly path: string;

  constructor(path: string) {
    this.path = path;
  }

  list(): ListedFile[] {
    mkdirSync(this.path, { recursive: true, mode: FOLDER_MODE });
    return readdirSync(this.path).flatMap((name: string) => {
      // Another worker may have deleted its file meanwhile.
      const stats = statSync(join(this.path, name), { throwIfNoEntry: false });
      return stats?.isFile() ? [{ name, sizeBytes: stats.size }] : [];
    });
  }

  read(name: string, offset: number, target: Buffer): number {
    let count = 0;
    try {
      this.#withFile(name, 'r', (fd: number): void => {
        for (let read = -1; read !== 0 && count < target.length; count += read)
          read = readSync(fd, target, count, target.length - count, offset + count);
      });
    } catch (error) {
      if (!isMissing(error)) throw error;
    }
    return count;
  }

  create(name: string, bytes: Buffer): void {
    mkdirSync(this.path, { recursive: true, mode: FOLDER_MODE });
    this.#withFile(name, 'w', (fd: number): void => writeAll(fd, 0, bytes));
  }

  write(name: string, offset: number, bytes: Buffer): void {
    this.#withFile(name, 'r+', (fd: number): void => writeAll(fd, offset, bytes));
  }

  remove(name: string): void {
    rmSync(join(this.path, name), { force: true });
  }

  async sync(names: readonly string[]): Promise<void> {
    for (const name of [...names, '.']) {
      try {
        await using file = await open(join(this.path, name), 'r');
        await file.sync();
      } catch (error) {
        if (!isMissing(error)) throw error;
      }
    }
  }

  #withFile(name: string, flags: string, use: (fd: number) => void): void {
    const fd = openSync(join(this.path, name), flags, FILE_MODE);
    try {
      use(fd);
    } finally {
      closeSync(fd);
    }
  }
}

/** Gives the message of a system call's error. Any other error is a bug, and is thrown on. */
export function describeFault(error: unknown): string {
  if ((error as NodeJS.ErrnoException).syscall === undefined) throw error;
  return (error as Error).message;
}

export function isMissing(error: unknown): boolean {
  return (error as NodeJS.ErrnoException).code === 'ENOENT';
}

function writeAll(fd: number, offset: number, bytes: Buffer): void {
  for (let at = 0; at < bytes.length; ) at += writeSync(fd, bytes, at, bytes.length - at, offset + at);
}
