// The simulation's model of the bucket of large frames. It can be full, or have room for only a few uploads of spooled
// frames, and it can lose their chunks. Other uploads are spared those two faults, since they cannot start again.
import { FileUpload } from '../../src/worker/frames/spooled/file-upload.ts';

export class ModelBucket {
  /** By name. */
  objects = new Map();
  #chance;
  #faults;
  #chunks;
  #capacity;
  #isClosed = false;
  /** The uploads of spooled frames that hold room, by nuid. */
  #holders = new Set();
  #waiting = [];
  /** The names of the objects whose pointers are confirmed. */
  #recorded = new Set();

  constructor(chance, faults, chunks) {
    this.#chance = chance;
    this.#faults = faults;
    this.#chunks = chunks;
    this.#capacity = chance.pick([Infinity, Infinity, 1, 2]);
  }

  get fullBecause() {
    return this.#waiting.length > 0 ? 'the bucket is full' : undefined;
  }

  chunkSubject(nuid) {
    return `$O.B.C.${nuid}`;
  }

  async reserve(nuid, _sizeBytes, holder) {
    if (holder.isForLetter) return true;
    return new Promise((resolve) => {
      this.#waiting.push({ nuid, isSpooled: holder instanceof FileUpload, resolve });
      this.#admit();
    });
  }

  async complete(name, { nuid, sizeBytes }) {
    if (this.#holders.has(nuid) && this.#chance.happens(this.#faults.lostChunk)) return this.#free(nuid);
    const bytes = Buffer.concat(this.#chunks.get(this.chunkSubject(nuid)).map(({ payload }) => payload));
    if (!this.objects.has(name)) this.objects.set(name, bytes);
    return { bucket: 'B', name, size: sizeBytes, digest: '' };
  }

  async resume(name, nuid) {
    if (this.#recorded.has(name)) return 'stored';
    const bytes = this.objects.get(name);
    return bytes === undefined ? this.#free(nuid) : { bucket: 'B', name, size: bytes.length, digest: '' };
  }

  async readChunk(sequence) {
    return [...this.#chunks.values()].flat().find((each) => each.sequence === sequence).payload;
  }

  async discard(nuid) {
    this.#free(nuid);
  }

  async recordPointer(name) {
    await undefined;
    this.#recorded.add(name);
  }

  remove(name) {
    this.objects.delete(name);
    this.consumed(name);
  }

  warnOfCutLetter() {}

  /** A consumer reads each frame at once, which frees its room. The object is kept for the final check. */
  consumed(name) {
    this.#free(name.slice(name.lastIndexOf('-') + 1));
  }

  writerDied() {
    this.#waiting = [];
  }

  /** Other programs fill the bucket, or free it again. */
  setClosed(isClosed) {
    this.#isClosed = isClosed;
    this.#admit();
  }

  removeLimits() {
    this.#capacity = Infinity;
    this.setClosed(false);
  }

  #free(nuid) {
    this.#holders.delete(nuid);
    this.#admit();
  }

  #admit() {
    while (this.#waiting.length > 0 && !this.#isClosed && this.#holders.size < this.#capacity) {
      const { nuid, isSpooled, resolve } = this.#waiting.shift();
      if (isSpooled) this.#holders.add(nuid);
      resolve(true);
    }
  }
}
