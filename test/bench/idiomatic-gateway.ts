// The baseline: u32be frames from TCP to NATS, written the usual way with the public client.
//
//   node test/bench/idiomatic-gateway.ts NATS_URL core|jetstream
import { randomBytes } from 'node:crypto';
import { type AddressInfo, createServer, type Socket } from 'node:net';
import { jetstream } from '@nats-io/jetstream';
import { connect, headers } from '@nats-io/transport-node';
import { Header, LENGTH_BYTES } from '@penstock/protocol';
import { LISTENER, MAX_IN_FLIGHT, SUBJECT } from './workload.ts';

/** Core NATS has no acks and the client never pushes back, so flushes mark the window. */
const FLUSH_BYTES = 1024 * 1024;
const MAX_FLUSHES_IN_FLIGHT = 16;

const [servers, delivery] = process.argv.slice(2);
const isCore = delivery === 'core';
const nc = await connect({ servers, noAsyncTraces: true });
const js = jetstream(nc);
const maxInFlight = isCore ? MAX_FLUSHES_IN_FLIGHT : MAX_IN_FLIGHT;
/** Paused connections, oldest first. Each publishes what it can, and says whether that was all. */
const waiting: (() => boolean)[] = [];
let inFlight = 0;
let unflushedBytes = 0;

/** A failure is left unhandled, which ends the process and so the turn. */
function track(confirmation: Promise<unknown>): void {
  inFlight++;
  void confirmation.then(release);
}

function release(): void {
  inFlight--;
  while (waiting[0]?.()) waiting.shift();
}

function publishToCore(payload: Buffer): void {
  nc.publish(SUBJECT, payload);
  unflushedBytes += payload.length;
  if (unflushedBytes < FLUSH_BYTES) return;
  unflushedBytes = 0;
  track(nc.flush());
}

function jetStreamPublisher({ remoteAddress, remotePort }: Socket): (payload: Buffer) => void {
  const idPrefix = `${LISTENER}:_:${randomBytes(12).toString('base64url')}:`;
  const peer = `${remoteAddress}:${remotePort}`;
  let sequence = 0;
  return (payload: Buffer): void => {
    const fields = headers();
    fields.set(Header.Peer, peer);
    track(js.publish(SUBJECT, payload, { msgID: idPrefix + ++sequence, headers: fields }));
  };
}

function serve(socket: Socket): void {
  const publish = isCore ? publishToCore : jetStreamPublisher(socket);
  let pending: Buffer = Buffer.alloc(0);
  let offset = 0;

  function publishPending(): boolean {
    while (pending.length - offset >= LENGTH_BYTES) {
      const end = offset + LENGTH_BYTES + pending.readUInt32BE(offset);
      if (end > pending.length) break;
      if (inFlight >= maxInFlight) return false;
      publish(pending.subarray(offset + LENGTH_BYTES, end));
      offset = end;
    }
    return true;
  }

  socket.on('data', (chunk: Buffer): void => {
    pending = offset === pending.length ? chunk : Buffer.concat([pending.subarray(offset), chunk]);
    offset = 0;
    if (publishPending()) return;
    socket.pause();
    waiting.push((): boolean => {
      const isDone = publishPending();
      if (isDone) socket.resume();
      return isDone;
    });
  });
}

const server = createServer(serve);
server.listen({ host: '127.0.0.1', port: 0, backlog: 8192 }, (): void => {
  console.log((server.address() as AddressInfo).port);
});
