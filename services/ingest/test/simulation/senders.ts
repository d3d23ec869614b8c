// The simulation's senders, and the sockets that connect them to the engine.
import assert from 'node:assert/strict';
import { dataFrame, helloFrame } from '../../../../test/harness/penstock-peer.ts';
import { u32beFrame } from '../../../../test/harness/plain-peer.ts';
import { PenstockSession } from '../../src/worker/protocols/penstock.ts';
import { PlainSession } from '../../src/worker/protocols/plain.ts';

export const MAX_FRAME_BYTES = 4000;
const ACK = 4;
const REJECT = 5;

/** A socket, from the service's side. */
class Wire {
  heldBytes = 0;
  needsGracefulClose = false;
  isPaused = false;
  isClosed = false;

  constructor(unsent, onReply) {
    this.unsent = unsent;
    this.onReply = onReply;
  }

  start(receiver) {
    this.receiver = receiver;
  }

  pause() {
    this.isPaused = true;
  }

  resume() {
    this.isPaused = false;
  }

  write(units, done) {
    if (!this.isClosed) for (const unit of units) this.onReply(unit);
    done();
  }

  end() {
    this.destroy();
  }

  reset() {
    this.destroy();
  }

  destroy() {
    this.isClosed = true;
  }

  /** The bytes are wiped after the call, as the next read would. */
  deliver(chance) {
    if (this.isPaused || this.isClosed || this.unsent.length === 0) return;
    const piece = Buffer.from(this.unsent.subarray(0, 1 + chance.below(chance.pick([20, 900, 4096]))));
    this.unsent = this.unsent.subarray(piece.length);
    this.receiver.received(piece, piece.length);
    piece.fill(0);
  }

  break() {
    this.isClosed = true;
    this.receiver.closed();
  }
}

function somePayloads(chance, name, maxBytes) {
  return Array.from({ length: 1 + chance.below(40) }, (_, index) => {
    const bound = chance.happens(0.1) ? maxBytes : chance.pick([1, 30, 30, 1200]);
    return Buffer.alloc(chance.below(bound), `${name} ${index};`);
  });
}

/** Resends all that has no ACK, and checks each ACK against the broker at the moment it comes. */
export class Producer {
  acked = 0;
  rejected = new Set();

  constructor(chance, broker, name) {
    this.broker = broker;
    this.name = name;
    this.idPrefix = `events:${name}:i:`;
    this.payloads = somePayloads(chance, name, MAX_FRAME_BYTES * 1.3);
  }

  get isDone() {
    return this.acked === this.payloads.length;
  }

  connect(engine) {
    const frames = this.payloads.map((payload, index) => dataFrame(index + 1, payload, `k${index >> 3}`));
    const bytes = Buffer.concat([
      helloFrame({ producer: this.name, instance: 'i' }),
      ...frames.slice(this.acked),
    ]);
    this.wire = new Wire(bytes, (reply) => this.#hear(reply));
    const connection = engine.open(0, this.wire, '127.0.0.1:1');
    connection.begin(this.wire, new PenstockSession(connection));
  }

  #hear(reply) {
    if (reply[4] !== ACK && reply[4] !== REJECT) return;
    const sequence = Number(reply.readBigUInt64BE(5));
    assert(sequence > this.acked, `a reply for ${sequence} came after ACK ${this.acked}`);
    if (reply[4] === REJECT) {
      assert(this.broker.letters.has(this.idPrefix + sequence), `REJECT ${sequence} came before its letter`);
      this.rejected.add(sequence);
      return;
    }
    const stored = new Map(this.broker.framesOf(this.idPrefix));
    while (this.acked < sequence) {
      this.acked++;
      assert(
        stored.has(this.acked) || this.rejected.has(this.acked),
        `ACK ${this.acked} came before the frame`,
      );
    }
  }
}

/** Sends once, and is told nothing. */
export class PlainSender {
  /** How many of its frames must be in NATS or on disk by now. */
  savedCount = 0;
  /** Set when its process has ended: how many of its frames may not be lost. */
  promisedCount = undefined;
  mostAccepted = Infinity;

  /** The sequences of the frames that a JSON listener must reject. */
  invalid = new Set();

  constructor(chance, name, isJson) {
    this.name = name;
    this.idPrefix = `frames:_:${name}:`;
    this.payloads = somePayloads(chance, name, MAX_FRAME_BYTES - 2).map((payload, index) => {
      if (!isJson) return payload;
      if (chance.happens(0.3)) this.invalid.add(index + 1);
      return Buffer.from(this.invalid.has(index + 1) ? `"${payload}` : `"${payload}"`);
    });
  }

  /** How many frames the service took off the wire. */
  get acceptedCount() {
    return Math.min(this.mostAccepted, this.session?.sink.ackTracker.takenCount ?? 0);
  }

  get isDone() {
    return this.wire !== undefined && (this.wire.isClosed || this.acceptedCount === this.payloads.length);
  }

  connect(engine) {
    this.wire = new Wire(Buffer.concat(this.payloads.map(u32beFrame)), assert.fail);
    const connection = engine.open(1, this.wire, '127.0.0.1:2');
    const origin = { producer: '_', instance: this.name, peer: connection.peer };
    this.session = new PlainSession(connection, origin, connection.route.listener.framing);
    connection.begin(this.wire, this.session);
  }
}
