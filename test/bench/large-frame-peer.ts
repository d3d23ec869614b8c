// One end of the large-frame benchmark, in a process of its own so that its memory can be told apart.
import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { Consumer, Producer } from '@penstock/client';

export interface PeerReport {
  readonly growthBytes: number;
  readonly seconds: number;
  readonly sha256?: string;
}

/** Not `resourceUsage().maxRSS`, which starts at the parent's size. */
function peakBytes(): number {
  return 1024 * Number(/VmHWM:\s*(\d+)/.exec(readFileSync('/proc/self/status', 'utf8'))?.[1]);
}

async function measure(work: () => Promise<string | undefined>): Promise<PeerReport> {
  const restingBytes = process.memoryUsage.rss();
  const startMs = performance.now();
  const sha256 = await work();
  const seconds = (performance.now() - startMs) / 1000;
  return { growthBytes: peakBytes() - restingBytes, seconds, sha256 };
}

async function produce(to: string, file: string): Promise<PeerReport> {
  await using producer = new Producer({ to });
  await producer.connect();
  return await measure(() => producer.sendFile(file, { key: 'large' }).then(() => undefined));
}

async function consume(servers: string): Promise<PeerReport> {
  await using consumer = await Consumer.connect({
    servers,
    durable: 'bench',
    subject: 'ingest.events.large',
  });
  return await measure(async () => {
    const hash = createHash('sha256');
    for await (const frame of consumer) {
      for await (const chunk of frame.stream()) hash.update(chunk);
      frame.ack();
      break;
    }
    return hash.digest('hex');
  });
}

const [role, address = '', file = ''] = process.argv.slice(2);
console.log(JSON.stringify(await (role === 'produce' ? produce(address, file) : consume(address))));
