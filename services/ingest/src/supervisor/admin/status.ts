// Builds `/status`: a snapshot, and the findings that say why data is not flowing.
import type {
  ListenerSnapshot,
  Problem,
  ReloadSnapshot,
  Snapshot,
  SpoolSnapshot,
  StreamSnapshot,
  WorkerSnapshot,
} from '../../state/service-view.ts';
import { hintFor } from './hints.ts';

/** How long a logged problem counts as a finding. */
const RECENT_MS = 60_000;
const NEARLY_FULL_RATIO = 0.8;
/** A short delay at NATS puts frames in the spool for a moment, which is no finding. */
const SPOOL_BACKLOG_MS = 5000;

/** The answer of /status, which the page draws. */
export interface Status extends Snapshot {
  readonly time: number;
  readonly ready: boolean;
  /** What keeps data from flowing now, the most serious first. */
  readonly findings: readonly Finding[];
  readonly problems: readonly HintedProblem[];
  /** Since the start, the most frequent first. */
  readonly deadLetters: readonly DeadLetterCount[];
}

export interface DeadLetterCount {
  readonly listener: string;
  readonly code: string;
  readonly frames: number;
  readonly hint: string | undefined;
}

export interface HintedProblem extends Problem {
  readonly hint?: string;
}

export interface Finding {
  readonly level: 'error' | 'warn';
  readonly title: string;
  readonly detail: string;
  /** Set if the finding is a risk in this stream, which may not be holding up any frame now. */
  readonly stream?: string;
  /** Set if the finding is a problem that was logged lately. */
  readonly listener?: string;
  readonly code?: string | undefined;
}

export function statusOf(snapshot: Snapshot, notReadyBecause: string | undefined, time: number): Status {
  const problems = snapshot.problems.map(forDisplay);
  const outage = snapshot.outage ?? notReadyBecause;
  const findings: Finding[] = [
    ...(snapshot.spool === undefined ? [] : spoolTrouble(snapshot.spool, notReadyBecause)),
    ...snapshot.listeners.flatMap(stall),
    ...snapshot.listeners.flatMap(feedDown),
    ...failedReload(snapshot.reloads),
    ...snapshot.listeners.flatMap(unfinishedFrames),
    ...snapshot.workers.flatMap((worker): Finding[] => (outage ? [] : workerTrouble(worker))),
    ...snapshot.listeners.flatMap((listener): Finding[] => backpressure(listener, snapshot)),
    ...recentTrouble(problems, time),
    ...snapshot.streams.flatMap(streamRisks).filter(({ detail }) => !outage?.endsWith(detail)),
  ];
  if (notReadyBecause !== undefined) {
    findings.unshift({ level: 'error', title: 'Not ready for new connections', detail: notReadyBecause });
  }
  const deadLetters = snapshot.listeners.flatMap(deadLetterCounts).sort((a, b) => b.frames - a.frames);
  return { time, ready: notReadyBecause === undefined, findings, ...snapshot, problems, deadLetters };
}

function deadLetterCounts({ name: listener, delivery, framesRejected }: ListenerSnapshot): DeadLetterCount[] {
  return Object.entries(framesRejected).flatMap(([code, frames]): DeadLetterCount[] => {
    const hint =
      delivery === 'core' ? 'These frames are lost: delivery: core keeps no dead letters.' : hintFor(code);
    return frames === 0 ? [] : [{ listener, code, frames, hint }];
  });
}

/** A log line begins with its listener's name, which the page shows in a place of its own. */
function forDisplay(problem: Problem): HintedProblem {
  const prefix = `${problem.listener}: `;
  const message = problem.message.startsWith(prefix) ? problem.message.slice(prefix.length) : problem.message;
  return { ...problem, message, hint: hintFor(problem.code) };
}

function spoolTrouble(spool: SpoolSnapshot, notReadyBecause: string | undefined): Finding[] {
  const { bytes, unsentBytes, maxBytes, ageMs, damagedBytes, blockedBecause, spoolingBecause } = spool;
  const { leftoversStalledBecause, bucketStalledBecause } = spool;
  const fill = `The spool is ${Math.floor((bytes / maxBytes) * 100)}% full. Its ${unsentBytes.toLocaleString('en-US')} unsent bytes`;
  const findings: Finding[] = [];
  if (blockedBecause !== undefined) {
    findings.push({ level: 'error', title: 'The spool is blocked', detail: blockedBecause });
  } else if (spoolingBecause !== undefined) {
    const cause = spoolingBecause === notReadyBecause ? '' : `${spoolingBecause}. `;
    findings.push({
      level: 'error',
      title: 'NATS stores nothing, so frames go to disk',
      detail: `${cause}${fill} are sent once NATS is back. Senders that wait for an acknowledgement get none until then.`,
    });
  } else if (ageMs >= SPOOL_BACKLOG_MS && bucketStalledBecause !== undefined) {
    const detail = `${fill} wait because ${bucketStalledBecause}.`;
    findings.push({ level: 'error', title: 'Large frames wait on disk', detail });
  } else if (ageMs >= SPOOL_BACKLOG_MS && leftoversStalledBecause === undefined) {
    findings.push(warning('Frames wait on disk', `${fill} are sent as fast as NATS takes them.`));
  }
  if (leftoversStalledBecause !== undefined) {
    findings.push({
      level: 'error',
      title: 'NATS is not taking frames that were left in the spool',
      detail: leftoversStalledBecause,
    });
  }
  if (damagedBytes > 0) {
    const title = `${damagedBytes.toLocaleString('en-US')} bytes of the spool were damaged`;
    findings.push(warning(title, 'Their frames are lost. The log names the files; check that disk.'));
  }
  return findings;
}

function stall({ name, address, stalledBecause }: ListenerSnapshot): Finding[] {
  if (stalledBecause === undefined) return [];
  const detail =
    address === 'removed'
      ? `${stalledBecause}. A reload has removed this listener. If its subject was wrong, add a listener of that name with the right one, and the waiting frames become dead letters.`
      : stalledBecause;
  return [{ level: 'error', title: `${name}: NATS is not taking frames`, detail }];
}

function failedReload({ failedBecause }: ReloadSnapshot): Finding[] {
  if (failedBecause === undefined) return [];
  return [warning('A reload failed, so the earlier settings are still in force', failedBecause)];
}

function feedDown({ name, feedDownBecause }: ListenerSnapshot): Finding[] {
  if (feedDownBecause === undefined) return [];
  return [{ level: 'error', title: `${name}: the feed is down`, detail: feedDownBecause }];
}

/** One slow sender among many is no finding, unless its bytes look like another framing. */
function unfinishedFrames({ name, connections, unfinished }: ListenerSnapshot): Finding[] {
  if (unfinished === undefined) return [];
  const { peer, waitedMs, frame, hint, isMisframed } = unfinished;
  if (!isMisframed && 2 * unfinished.connections < connections) return [];
  const digits = (value: number): string => value.toLocaleString('en-US');
  const who =
    unfinished.connections === 1
      ? '1 connection finishes'
      : `${digits(unfinished.connections)} connections finish`;
  const declared = frame.expectedBytes === null ? '' : ` of ${digits(frame.expectedBytes)}`;
  const sent = `${digits(frame.receivedBytes)}${declared} bytes of one frame in ${Math.round(waitedMs / 1000)} s`;
  const remedy =
    hint ??
    'unless it is just slow, the framing is wrong: run a capture from `penstock tap` through `penstock inspect`';
  return [warning(`${name}: ${who} no frame`, `${peer} has sent ${sent}; ${remedy}`)];
}

function streamRisks({ name, fillRatio = 0, warnings }: StreamSnapshot): Finding[] {
  const findings = warnings.map((detail: string) => warning(`Stream ${name}`, detail));
  if (fillRatio >= NEARLY_FULL_RATIO) {
    const title = `Stream ${name} is ${Math.floor(fillRatio * 100)}% full`;
    findings.unshift(warning(title, 'Once it is full, frames wait. Raise its limit, or remove messages.'));
  }
  return findings.map((finding: Finding) => ({ ...finding, stream: name }));
}

function workerTrouble({ index, running, natsConnected }: WorkerSnapshot): Finding[] {
  if (!running) {
    return [warning(`Worker ${index} is down`, 'Its successor resends the frames that it had accepted.')];
  }
  if (!natsConnected) {
    return [warning(`Worker ${index} is cut off from NATS`, 'It holds its frames and keeps reconnecting.')];
  }
  return [];
}

/** The cause for a listener that is not stalled. Speed is blamed only while every worker can store frames. */
function whyWaitingForNats(
  { usesSpool, protocol }: ListenerSnapshot,
  { outage, spool, workers }: Snapshot,
): string {
  if (outage === undefined && workers.every(({ natsConnected }: WorkerSnapshot) => natsConnected))
    return 'Frames arrive faster than NATS confirms them, so reading is paused. Try pack: { linger: 20ms } or faster storage.';
  const cause = outage === undefined ? 'A worker is cut off from NATS' : 'NATS stores nothing';
  const effect = 'Reading is paused until NATS is back.';
  if (!usesSpool) return `${cause}, and this listener does not use a spool. ${effect}`;
  if (spool?.blockedBecause !== undefined) return `${cause}, and the spool is blocked. ${effect}`;
  const acks = protocol === 'mqtt' ? ' A client that is owed too many acknowledgements waits too.' : '';
  return `${cause}, and a large frame that the spool cannot hold needs NATS.${acks} ${effect}`;
}

function backpressure(listener: ListenerSnapshot, snapshot: Snapshot): Finding[] {
  const { name, waiting, stalledBecause } = listener;
  const causes: readonly (readonly [count: number, what: string, detail: string])[] = [
    [stalledBecause === undefined ? waiting.nats : 0, 'NATS', whyWaitingForNats(listener, snapshot)],
    [waiting.memory, 'memory', 'Unfinished frames fill the pool. Raise memoryPerWorker, or add workers.'],
    [waiting.peer, 'the peer', 'The peer sends but does not read its replies, so reading is paused.'],
  ];
  return causes.flatMap(([count, what, detail]): Finding[] => {
    const subject = count === 1 ? '1 connection waits' : `${count} connections wait`;
    return count > 0 ? [warning(`${name}: ${subject} for ${what}`, detail)] : [];
  });
}

/** One finding for each listener and error code, in the words of the newest problem. */
function recentTrouble(problems: readonly HintedProblem[], time: number): Finding[] {
  const findings = new Map<string, Finding>();
  for (const { time: loggedAt, listener, code, message, hint } of problems) {
    if (time - loggedAt > RECENT_MS || listener === undefined || hint === undefined) continue;
    const title = `${listener}: ${code} in the last minute`;
    if (!findings.has(title)) findings.set(title, { ...warning(title, message), listener, code });
  }
  return [...findings.values()];
}

function warning(title: string, detail: string): Finding {
  return { level: 'warn', title, detail };
}
