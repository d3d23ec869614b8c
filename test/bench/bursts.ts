// Times bursts of frames, each from its first write until the server has its last frame.
import { LENGTH_BYTES } from '@penstock/protocol';
import type { Service } from '../harness/index.ts';
import { type Broker, waitForCount } from './broker.ts';
import type { Sample } from './figures.ts';
import { cpuMicros, MIB, meter, peakResidentBytes, processMeter, runnableMicros } from './process-usage.ts';
import type { Source, TurnSettings, Workload } from './workload.ts';

const FIRST_BURST_FRAMES = 1000;
const WARM_UP_GROWTH = 4;
const MIN_WARM_UP_SECONDS = 0.5;
/**
 * V8 optimises by call count, so warm-up needs a minimum of frames. For large frames, ENOUGH_WARM_UP_BYTES caps it.
 */
const MIN_WARM_UP_FRAMES = 30_000;
const ENOUGH_WARM_UP_BYTES = 128 * MIB;
/** Thousands of connections could otherwise put more into socket buffers than the kernel allows. */
const WAVE_BYTES = 256 * MIB;

interface BurstSetup {
  readonly workload: Workload;
  readonly broker: Broker;
  readonly source: Source;
  readonly gatewayPid?: number;
  /** Counts the frames that the server has, where the broker's count of messages does not. */
  readonly countFrames?: (sent: number) => Promise<number>;
}

/**
 * The stream counts packs and bytes, and its bytes include headers. So once they are enough for all frames,
 * the service is asked how many frames JetStream has confirmed.
 */
export function packedFrameCounter(
  broker: Broker,
  service: Service,
  { payload }: Workload,
): BurstSetup['countFrames'] {
  return async (sent: number): Promise<number> => {
    const atMost = Math.floor((await broker.totals()).bytes / (LENGTH_BYTES + payload.length));
    return atMost < sent ? atMost : await service.metric('penstock_frames_stored_total');
  };
}

export class Bursts {
  readonly #burstSetup: BurstSetup;
  #sent = 0;

  constructor(burstSetup: BurstSetup) {
    this.#burstSetup = burstSetup;
  }

  get sent(): number {
    return this.#sent;
  }

  async measure({ seconds, bursts }: TurnSettings, frames?: number): Promise<Sample[]> {
    const framesPerSecond = await this.#warmUp(Math.max(MIN_WARM_UP_SECONDS, seconds / 2));
    const samples: Sample[] = [];
    while (samples.length < bursts) samples.push(await this.#time(frames ?? framesPerSecond * seconds));
    return samples;
  }

  /** Sends growing bursts, and gives the best rate among them. */
  async #warmUp(seconds: number): Promise<number> {
    const leastFrames = Math.min(
      MIN_WARM_UP_FRAMES,
      ENOUGH_WARM_UP_BYTES / this.#burstSetup.workload.payload.length,
    );
    // The first burst also waits for the connections to be accepted, so it does not count as warm-up.
    let frames = await this.#deliver(Math.min(FIRST_BURST_FRAMES, leastFrames));
    let bestRate = 0;
    for (let leftSeconds = seconds; leftSeconds > 0 || this.#sent < leastFrames; ) {
      const startMs = performance.now();
      frames = await this.#deliver(Math.min(frames * WARM_UP_GROWTH, (bestRate * seconds) / 2 || frames));
      const tookSeconds = (performance.now() - startMs) / 1000;
      bestRate = Math.max(bestRate, frames / tookSeconds);
      leftSeconds -= tookSeconds;
    }
    return bestRate;
  }

  async #time(wantedFrames: number): Promise<Sample> {
    const { workload, broker, gatewayPid } = this.#burstSetup;
    const gatewayCpu = gatewayPid === undefined ? undefined : processMeter(gatewayPid);
    const brokerCpu = meter(broker.cpuMicros);
    const loadCpu = meter(() => cpuMicros(process.pid));
    const loadRunnable = meter(() => runnableMicros(process.pid));
    const startMs = performance.now();
    const frames = await this.#deliver(wantedFrames);
    const seconds = (performance.now() - startMs) / 1000;
    return {
      framesPerSecond: frames / seconds,
      megabytesPerSecond: (frames * workload.payload.length) / 1e6 / seconds,
      ...gatewayCpu?.(frames),
      ...(gatewayPid !== undefined && { peakMiB: peakResidentBytes(gatewayPid) / MIB }),
      brokerCpuMicrosPerFrame: brokerCpu() / frames,
      loadCpuMicrosPerFrame: loadCpu() / frames,
      loadBusyPercent: loadRunnable() / 1e4 / seconds,
      seconds,
    };
  }

  /** Gives the number of frames, which is rounded up so that all connections send the same. */
  async #deliver(frames: number): Promise<number> {
    const { workload, source } = this.#burstSetup;
    const before = this.#sent;
    const end = before + Math.ceil(frames);
    const waveFrames = Math.ceil(WAVE_BYTES / workload.payload.length);
    while (this.#sent < end) {
      if (workload.connections > 1 && this.#sent > before) await this.#arrive(this.#sent - waveFrames);
      this.#sent += await source.send(Math.min(waveFrames, end - this.#sent));
    }
    const arrived = await this.#arrive(this.#sent);
    if (arrived !== this.#sent)
      throw new Error(`${this.#sent} frames were sent, and the server has ${arrived}`);
    return this.#sent - before;
  }

  #arrive(frames: number): Promise<number> {
    const { broker, countFrames } = this.#burstSetup;
    const count = async (): Promise<number> =>
      countFrames ? await countFrames(this.#sent) : (await broker.totals()).messages;
    return waitForCount(count, frames);
  }
}
