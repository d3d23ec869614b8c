import { Writable } from 'node:stream';
import type { SendOptions } from './options.ts';

interface FrameSink {
  readonly hasRoom: boolean;
  send(payload: Uint8Array | string, options: SendOptions): Promise<void>;
  ready(): Promise<void>;
}

/** Each chunk is one frame. It finishes once all are stored, and fails with the first that is not. */
export function frameWritable(sink: FrameSink, options: SendOptions): Writable {
  let lastSend: Promise<void> = Promise.resolve();
  const fail = (error: Error): void => void writable.destroy(error);
  const writable: Writable = new Writable({
    objectMode: true,
    write(payload: Uint8Array | string, _encoding: BufferEncoding, done: () => void): void {
      lastSend = sink.send(payload, options).catch(fail);
      if (sink.hasRoom) done();
      else sink.ready().then(done, fail);
    },
    // Sends settle in order, so the last stands for them all.
    final: (done: () => void): void => void lastSend.then(done),
  });
  return writable;
}
