// What the tests of the spool share: a service whose NATS has just stopped, and senders for it.
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { jetstreamManager, type StreamUpdateConfig } from '@nats-io/jetstream';
import {
  connectPlain,
  type NatsServer,
  type Service,
  type ServiceConfig,
  type ServiceOptions,
  startNats,
  startService,
  tempDir,
  withConnection,
} from '../harness/index.ts';
import { metricReaches } from './probes.ts';
import { type Numbered, plainFrames } from './senders.ts';

export const FRAMES = { name: 'frames', framing: 'u32be' };
export const FRAME_FILE = /\.frame$/;
export const EXIT_0 = { status: 0, signal: null };

interface SpoolSettings extends ServiceConfig {
  readonly spool?: { readonly maxBytes: string };
}

interface SpoolSetup {
  readonly service: Service;
  readonly config: ServiceConfig;
  /** The paths of the files that hold frames, or of those whose names match. */
  files(pattern?: RegExp): string[];
}

/** A service with a spool and little memory. */
export async function spooling(
  nats: { readonly url: string },
  settings: SpoolSettings = {},
  options: ServiceOptions = {},
): Promise<SpoolSetup> {
  const dir = tempDir().path;
  const config = {
    workers: 1,
    memoryPerWorker: '8MiB',
    listeners: [FRAMES],
    ...settings,
    nats: { servers: [nats.url], ...settings.nats },
    spool: { dir, ...settings.spool },
  };
  const files = (pattern: RegExp = /\.(spool|frame|letter)$/): string[] =>
    readdirSync(dir)
      .filter((name: string) => pattern.test(name))
      .map((name: string) => join(dir, name));
  return { service: await startService(config, options), config, files };
}

/** The same, with its NATS just stopped. */
export async function outage(
  settings: SpoolSettings = {},
  options: ServiceOptions = {},
): Promise<SpoolSetup & { readonly nats: NatsServer }> {
  const nats = await startNats();
  const setup = await spooling(nats, settings, options);
  await nats.stop();
  return { nats, ...setup };
}

export async function sendAll(address: string, name: string, sent: number): Promise<Numbered> {
  const peer = await connectPlain(address);
  await peer.write(plainFrames(name, 1, sent));
  await peer.end();
  return { name, sent };
}

export async function allSaved(service: Service, frames: number): Promise<void> {
  await metricReaches(service, 'penstock_frames_received_total', frames);
  await metricReaches(service, 'penstock_frames_unconfirmed', 0);
}

export async function emptied(service: Service, files: SpoolSetup['files']): Promise<void> {
  await service.until(() => files().length === 0, 'the spool was empty');
}

export async function updateStream(
  nats: NatsServer,
  stream: string,
  change: Partial<StreamUpdateConfig>,
): Promise<void> {
  await withConnection(nats, async (connection) =>
    (await jetstreamManager(connection)).streams.update(stream, change),
  );
}

export function limitBucket(nats: NatsServer, maxBytes: number): Promise<void> {
  return updateStream(nats, 'OBJ_INGEST_LARGE', { max_bytes: maxBytes });
}
