// The simulation's model of JetStream.
import assert from 'node:assert/strict';
import { parseBatch } from '@penstock/protocol';
import { readRecord } from '../../src/worker/publish/publish-record.ts';
import { ModelBucket } from './bucket.ts';

export const MAX_PAYLOAD_BYTES = 1500;
const NOTHING = Buffer.alloc(0);

/** JetStream and the link to it, with every fault that the real ones have. */
export class Broker {
  isUp = true;
  maxPayloadBytes = MAX_PAYLOAD_BYTES;
  /** The stream's own limit, which the service is never told of. */
  streamLimitBytes = Infinity;
  /** No stream covers this subject. */
  uncoveredSubject = undefined;
  /** By id, in the order of storing. */
  messages = new Map();
  letters = new Map();
  chunks = new Map();
  #chance;
  #faults;
  #writes = [];
  #acks = [];
  #replies = new Map();
  #sequence = 0;

  constructor(chance, faults) {
    this.#chance = chance;
    this.#faults = faults;
    this.bucket = new ModelBucket(chance, faults, this.chunks);
  }

  /** The bytes are read only later, as a socket's queue would. */
  write(bytes, done) {
    assert(this.isUp, 'a write while the link is down');
    this.#writes.push({ bytes, copy: Buffer.from(bytes), done });
  }

  flush(done) {
    if (this.isUp) this.#writes.push({ bytes: NOTHING, copy: NOTHING, flushed: done });
  }

  /** What was written may or may not have arrived, and no ack comes. */
  disconnect(isWriterAlive) {
    const writes = this.#writes.splice(0);
    for (const { copy } of writes.slice(0, this.#chance.below(writes.length + 1))) this.#handle(copy);
    this.#acks = [];
    if (!isWriterAlive) this.bucket.writerDied();
    if (isWriterAlive) for (const { done } of writes) done?.();
  }

  readOneWrite() {
    const write = this.#writes.shift();
    if (write === undefined) return;
    assert(write.bytes.equals(write.copy), 'bytes changed while the socket still had them');
    this.#handle(write.copy);
    write.done?.();
    write.flushed?.();
  }

  deliverAcks(engine) {
    for (let count = this.#chance.below(12); count > 0 && this.#acks.length > 0; count--) {
      const place = this.#chance.happens(this.#faults.lateAck) ? this.#chance.below(this.#acks.length) : 0;
      const { reply, ack } = this.#acks[place];
      if (!this.#chance.happens(this.#faults.doubledAck)) this.#acks.splice(place, 1);
      const [outbox, record] = reply.split('.').slice(-2).map(Number);
      if (!this.#chance.happens(this.#faults.lostAck)) engine.listeners.answered(outbox, record, ack);
    }
  }

  #handle(bytes) {
    for (let at = 0; at < bytes.length; ) {
      const record = readRecord(bytes, at);
      const wire = bytes.toString('latin1', at, record.end);
      assert(wire.endsWith('\r\n') && record.messageBytes <= MAX_PAYLOAD_BYTES, 'a malformed publish');
      assert(!record.headers.has('Penstock-Object-File'), 'a placeholder was sent');
      // A frame that is uploaded again has another object, and so another pointer.
      const identity = record.headers.has('Penstock-Object') ? record.headers.get('Nats-Msg-Id') : wire;
      assert.equal(this.#replies.get(record.reply) ?? identity, identity, 'a reply subject was used twice');
      if (!record.headers.has('Nats-Expected-Stream')) this.#replies.set(record.reply, identity);
      this.#acks.push({ reply: record.reply, ack: this.#store(record) });
      at = record.end;
    }
  }

  #store(record) {
    const { subject, headers, payload, messageBytes } = record;
    if (subject === this.uncoveredSubject || this.#chance.happens(this.#faults.noLeader))
      return { kind: 'no-stream', because: 'no responders' };
    if (headers.has('Nats-Expected-Stream')) return { kind: 'other-stream' };
    if (this.#chance.happens(this.#faults.refusal)) return { kind: 'failed', because: 'the stream is full' };
    if (subject.startsWith('$O.')) {
      const earlier = this.chunks.get(subject) ?? [];
      const lastSequence = earlier.at(-1)?.sequence ?? 0;
      if (Number(headers.get('Nats-Expected-Last-Subject-Sequence')) !== lastSequence) {
        return { kind: 'conflict', lastSequence, because: 'wrong last sequence' };
      }
      this.chunks.set(subject, [...earlier, { payload, sequence: ++this.#sequence }]);
      return this.#sequence;
    }
    const stream = subject.startsWith('ingest-dead.') ? this.letters : this.messages;
    if (stream === this.messages && messageBytes > this.streamLimitBytes)
      return { kind: 'too-large', because: 'too large' };
    if (headers.has('Penstock-Object')) this.bucket.consumed(JSON.parse(payload).name);
    if (!stream.has(headers.get('Nats-Msg-Id'))) stream.set(headers.get('Nats-Msg-Id'), record);
    return ++this.#sequence;
  }

  /** All the bytes that a dead letter keeps. */
  bytesOf({ headers, payload }) {
    const pointer = headers.get('Penstock-Object-Pointer');
    return pointer === undefined ? payload : this.bucket.objects.get(JSON.parse(pointer).name);
  }

  /** `[sequence, payload]` of each stored frame whose id has that prefix, in the stream's order. */
  framesOf(idPrefix) {
    const frames = [];
    for (const [id, { headers, payload }] of this.messages) {
      if (headers.has('Penstock-Batch')) {
        const batch = parseBatch(payload);
        assert.equal(batch.length, Number(headers.get('Penstock-Batch')));
        for (const { sender, sequence, payload } of batch) {
          if (`${id.split(':')[0]}:${sender.producer}:${sender.instance}:` === idPrefix)
            frames.push([sequence, payload]);
        }
      }
      if (!id.startsWith(idPrefix)) continue;
      const [first, last = first] = id.slice(idPrefix.length).split('-').map(Number);
      if (headers.has('Penstock-Object'))
        frames.push([first, this.bucket.objects.get(JSON.parse(payload).name)]);
      else if (!headers.has('Penstock-Pack')) frames.push([first, payload]);
      else {
        let at = 0;
        for (let sequence = first; sequence <= last; sequence++, at += 4 + payload.readUInt32BE(at)) {
          frames.push([sequence, payload.subarray(at + 4, at + 4 + payload.readUInt32BE(at))]);
        }
        assert.deepEqual([at, Number(headers.get('Penstock-Pack'))], [payload.length, last - first + 1]);
      }
    }
    return frames;
  }
}
