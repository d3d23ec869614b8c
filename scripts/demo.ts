// Runs the built service on free ports in a temporary folder, sends it frames in three ways, and reads them back.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import type { Readable } from 'node:stream';
import { Consumer, Producer } from '@penstock/client';
import { pack } from 'msgpackr';

const CONFIG = `workers: 2
admin: { listen: 127.0.0.1:0 }
nats: { embedded: { listen: 127.0.0.1:0 } }
listeners:
  - { name: events, listen: 127.0.0.1:0, protocol: penstock }
  - { name: meters, listen: 127.0.0.1:0, framing: u16be, decode: msgpack, subject: "ingest.meters.{field:site}" }
  - { name: logs, listen: 127.0.0.1:0, framing: lines }
`;
const ORDERS = ['order 1041 placed', 'order 1041 paid'];
const READINGS = [
  { site: 'north', kWh: 12.5 },
  { site: 'south', kWh: 7.25 },
];
const LOG_LINES = ['pump 3 started', 'pump 3 at 1450 rpm'];
const TIMEOUT_MS = 60_000;

interface Ready {
  readonly listeners: { readonly events: string; readonly meters: string; readonly logs: string };
  readonly nats: string;
}

async function whenReady(log: Readable): Promise<Ready> {
  let seen = '';
  for await (const line of createInterface({ input: log })) {
    const entry: Ready & { msg: string } = JSON.parse(line);
    if (entry.msg === 'ready') return entry;
    seen += `\n${line}`;
  }
  throw new Error(`the service ended before it was ready${seen}`);
}

async function sendAcknowledged(to: string, signal: AbortSignal): Promise<void> {
  console.log(`Sending ${ORDERS.length} events to ${to}, each acknowledged once it is stored`);
  await using producer = new Producer({ to, name: 'shop', signal });
  await Promise.all(ORDERS.map((order) => producer.send(order, { key: 'orders' })));
}

async function sendPlain(what: string, to: string, bytes: Buffer, signal: AbortSignal): Promise<void> {
  console.log(`Sending ${what} to ${to}, over a bare socket`);
  const { hostname, port } = new URL(`tcp://${to}`);
  await once(connect(Number(port), hostname).end(bytes).resume(), 'close', { signal });
}

function behindLength(payload: Buffer): Buffer {
  const length = Buffer.alloc(2);
  length.writeUInt16BE(payload.length);
  return Buffer.concat([length, payload]);
}

async function printFrames(servers: string, count: number, signal: AbortSignal): Promise<void> {
  console.log(`\nA consumer reads from JetStream at ${servers}:\n`);
  await using consumer = await Consumer.connect({ servers, from: 'start', signal });
  let left = count;
  for await (const frame of consumer) {
    console.log(`  ${frame.subject.padEnd(22)} ${await frame.bytes()}`);
    if (--left === 0) return;
  }
  throw new Error(`${left} of ${count} frames did not arrive`);
}

async function show({ listeners, nats }: Ready, signal: AbortSignal): Promise<void> {
  const readings = Buffer.concat(READINGS.map((reading) => behindLength(pack(reading))));
  const lines = Buffer.from(`${LOG_LINES.join('\n')}\n`);
  await sendAcknowledged(listeners.events, signal);
  await sendPlain(`${READINGS.length} MessagePack readings`, listeners.meters, readings, signal);
  await sendPlain(`${LOG_LINES.length} lines`, listeners.logs, lines, signal);
  await printFrames(nats, ORDERS.length + READINGS.length + LOG_LINES.length, signal);
}

const stop = new AbortController();
for (const name of ['SIGINT', 'SIGTERM']) process.on(name, () => stop.abort(new Error('interrupted')));
setTimeout(() => stop.abort(new Error(`not done after ${TIMEOUT_MS / 1000} s`)), TIMEOUT_MS).unref();

const dir = mkdtempSync(join(tmpdir(), 'penstock-demo-'));
writeFileSync(join(dir, 'penstock.yaml'), CONFIG);
console.log(`Starting penstock, with its own NATS server, from this configuration:\n\n${CONFIG}`);
const command = [join(import.meta.dirname, '../dist/penstock.js'), 'serve', '--config', 'penstock.yaml'];
const service = spawn(process.execPath, command, {
  cwd: dir,
  // PENSTOCK_NATS and its like would send the samples to a real system.
  env: Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith('PENSTOCK_'))),
  stdio: ['ignore', 'pipe', 'inherit'],
});
const exited = once(service, 'exit');
stop.signal.addEventListener('abort', () => service.kill());
try {
  const ready = await whenReady(service.stdout);
  service.stdout.resume();
  await show(ready, stop.signal);
  service.kill();
  const [status] = await exited;
  if (status !== 0) throw new Error(`the service ended with status ${status}`);
  console.log('\nThe service has drained and stopped. To keep one running: npm start');
} catch (error) {
  console.error(`demo: ${(error as Error).message}`);
  process.exitCode = 1;
  service.kill();
  await exited;
} finally {
  rmSync(dir, { recursive: true, force: true });
}
