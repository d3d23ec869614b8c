// Uploads one file with curl and with mosquitto_pub, and reports how much the built service grows: its peak
// resident memory, less what it held just before. It reads /proc, so it needs Linux.
//
//   node test/bench/large-uploads.ts [MB…]
import { createHash, randomBytes } from 'node:crypto';
import { appendFileSync } from 'node:fs';
import { join } from 'node:path';
import type { ObjectPointer } from '@penstock/protocol';
import { run, startNats, startService, tempDir, waitForMessages } from '../harness/index.ts';
import { MIB, peakResidentBytes, residentBytes } from './process-usage.ts';

interface Uploader {
  readonly name: string;
  readonly protocol: 'http' | 'mqtt';
  readonly command: string;
  args(port: number, file: string): string[];
}

const MB = 1_000_000;
const DEFAULT_SIZES_MB = [200];
const MAX_GROWTH_MIB = 96;

const curlArgs = (port: number, file: string): string[] => [
  ...['--disable', '--silent', '--fail', '--noproxy', '*'],
  ...['-X', 'POST', '-T', file, `http://127.0.0.1:${port}/file`],
];

const UPLOADERS: readonly Uploader[] = [
  { name: 'curl', protocol: 'http', command: 'curl', args: curlArgs },
  {
    name: 'curl, chunked',
    protocol: 'http',
    command: 'curl',
    args: (port: number, file: string): string[] => [
      ...curlArgs(port, file),
      '-H',
      'Transfer-Encoding: chunked',
    ],
  },
  {
    name: 'mosquitto_pub, QoS 1',
    protocol: 'mqtt',
    command: 'mosquitto_pub',
    args: (port: number, file: string): string[] => [
      ...`-h 127.0.0.1 -p ${port} -q 1 -t file -f`.split(' '),
      file,
    ],
  },
];

async function measure(
  { name, protocol, command, args }: Uploader,
  file: string,
  sha256: Buffer,
): Promise<void> {
  await using nats = await startNats();
  const listeners = [{ name: 'files', protocol, maxFrameSize: '256MiB' }];
  await using service = await startService({ workers: 1, nats: { servers: [nats.url] }, listeners });
  const restingBytes = residentBytes(service.pid);
  const startMs = performance.now();
  const { status, stderr } = await run(command, args(service.port(), file));
  const seconds = (performance.now() - startMs) / 1000;
  if (status !== 0) throw new Error(`${name} exited with ${status}: ${stderr}`);
  const growthMiB = Math.ceil((peakResidentBytes(service.pid) - restingBytes) / MIB);

  const [message] = await waitForMessages(nats, 1);
  const { size, digest }: ObjectPointer = JSON.parse(String(message?.data));
  if (!sha256.equals(Buffer.from(digest.replace('SHA-256=', ''), 'base64url')))
    throw new Error(`${name}: the stored object has another digest than the file`);
  console.log(
    JSON.stringify({ name, sizeMB: size / MB, growthMiB, MBPerSecond: Math.round(size / MB / seconds) }),
  );
  if (growthMiB <= MAX_GROWTH_MIB) return;
  console.error(`the service grew by more than ${MAX_GROWTH_MIB} MiB`);
  process.exitCode = 1;
}

const sizesMB = process.argv.length > 2 ? process.argv.slice(2).map(Number) : DEFAULT_SIZES_MB;
if (!sizesMB.every((size) => Number.isInteger(size) && size >= 2 && size <= 260)) {
  throw new RangeError('give each size as a whole number of MB, from 2 to 260');
}
for (const sizeMB of sizesMB) {
  await using dir = tempDir();
  const file = join(dir.path, 'upload.bin');
  const hash = createHash('sha256');
  for (let written = 0; written < sizeMB; written++) {
    const block = randomBytes(MB);
    hash.update(block);
    appendFileSync(file, block);
  }
  const sha256 = hash.digest();
  for (const uploader of UPLOADERS) await measure(uploader, file, sha256);
}
