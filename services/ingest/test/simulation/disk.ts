// A spool folder in memory. It can be full, and its user can die in the middle of a write.

export class ModelDisk {
  path = 'spool';
  isFull = false;
  #files = new Map();
  #chance;
  #maybeDie;

  constructor(chance, maybeDie) {
    this.#chance = chance;
    this.#maybeDie = maybeDie;
  }

  list() {
    return [...this.#files].map(([name, bytes]) => ({ name, sizeBytes: bytes.length }));
  }

  read(name, offset, target) {
    return this.#files.get(name)?.subarray(offset).copy(target) ?? 0;
  }

  create(name, bytes) {
    this.#files.set(name, Buffer.alloc(0));
    this.write(name, 0, bytes);
  }

  /** A full disk still overwrites. A write that grows the file is cut anywhere, by that or by a death. */
  write(name, offset, bytes) {
    this.#maybeDie();
    if (offset + bytes.length > this.#files.get(name).length) {
      this.#put(name, offset, bytes.subarray(0, this.#chance.below(bytes.length)));
      if (this.isFull) throw Object.assign(new Error('no space'), { code: 'ENOSPC', syscall: 'write' });
    }
    this.#maybeDie();
    this.#put(name, offset, bytes);
    this.#maybeDie();
  }

  remove(name) {
    this.#maybeDie();
    this.#files.delete(name);
  }

  async sync() {}

  #put(name, offset, bytes) {
    const old = this.#files.get(name);
    this.#files.set(
      name,
      Buffer.concat([old.subarray(0, offset), bytes, old.subarray(offset + bytes.length)]),
    );
  }
}
