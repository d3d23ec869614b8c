// The replies that a protocol owes its peer, each behind the frames that must be stored first.
import type { Reason } from '@penstock/protocol';
import type { Action, ProtocolRunner } from '@penstock/protocol-kit/internal';
import type { Outbox } from '../../publish/outbox.ts';
import type { ServedConnection } from '../serve.ts';

/** With this many steps, the connection waits for NATS. */
const MAX_STEPS = 4096;

type Reply = Extract<Action, { type: 'replyWhenStored' }>['reply'];

/** An `AckTracker`, or anything else that tells how far some frames are stored. */
interface Progress {
  readonly through: number;
  readonly unconfirmed: number;
}

/** Waits until `progress` has reached `sequence`, and then writes the reply, if it has one. */
interface Step {
  readonly progress: Progress;
  sequence: number;
  reply: Reply | undefined;
  rejection: Reason | undefined;
}

const NO_FRAMES: Progress = { through: 0, unconfirmed: 0 };

export class StoredReplies {
  /** How many replies wait. */
  count = 0;
  /** `isFull` has said so, and the connection must be resumed when a step is done. */
  wasFull = false;
  /** Since the last reply was added, the spool has taken frames while no reply waited, so no tracker follows them. */
  hasSpooledFrames = false;
  readonly #host: ServedConnection;
  readonly #runner: ProtocolRunner;
  #steps: Step[] = [];
  /** The first rejection since the last reply. */
  #rejection: Reason | undefined = undefined;
  #isCancelled = false;

  constructor(host: ServedConnection, runner: ProtocolRunner) {
    this.#host = host;
    this.#runner = runner;
  }

  /** A closed connection has only its buffer left to read, so it need not wait. */
  get isFull(): boolean {
    if (this.#steps.length < MAX_STEPS || !this.#host.isOpen) return false;
    this.wasFull = true;
    return true;
  }

  get unconfirmedFrames(): number {
    const trackers = new Set(this.#steps.map(({ progress }: Step) => progress));
    return trackers.values().reduce((sum: number, { unconfirmed }: Progress) => sum + unconfirmed, 0);
  }

  /** The replies from now on wait for that frame too. */
  addFrame(progress: Progress, sequence: number): void {
    const last = this.#steps.at(-1);
    if (last?.progress === progress && last.reply === undefined) last.sequence = sequence;
    else this.#steps.push({ progress, sequence, reply: undefined, rejection: undefined });
  }

  addReply(reply: Reply): void {
    if (this.#isCancelled) return;
    if (this.hasSpooledFrames) this.#waitForSpool();
    const last = this.#steps.at(-1);
    if (last !== undefined && last.reply === undefined) last.reply = reply;
    else this.#steps.push({ progress: NO_FRAMES, sequence: 0, reply, rejection: undefined });
    this.count++;
    this.#host.settled();
  }

  rejected(progress: Progress, sequence: number, reason: Reason): void {
    const step = this.#steps.find((each: Step) => each.progress === progress && each.sequence >= sequence);
    if (step !== undefined) step.rejection ??= reason;
  }

  /** A frame was not stored and should be sent again, so no reply that is added from now on may be written. */
  cancel(): void {
    this.#isCancelled = true;
  }

  /** Drops the replies that wait, and all later ones. */
  giveUp(): void {
    this.cancel();
    this.count = 0;
    this.#steps = [];
  }

  writeDue(): void {
    const steps = this.#steps;
    let done = 0;
    for (const { progress, sequence, reply, rejection } of steps) {
      if (progress.through < sequence) break;
      done++;
      this.#rejection ??= rejection;
      if (reply === undefined) continue;
      this.count--;
      const isWritten = this.#runner.writeStored(reply, this.#rejection);
      this.#rejection = undefined;
      if (isWritten) continue;
      // A later reply could be taken to cover this one's frames.
      this.giveUp();
      return;
    }
    if (done > 0) this.#steps = steps.slice(done);
  }

  /** A frame may move from the outbox's files to a file of its own, and from either to the dead letters. */
  #waitForSpool(): void {
    const { outbox, spooledFrames, parts } = this.#host.route;
    const progress = { through: 0, unconfirmed: 0 };
    const afterAll = (): void => {
      progress.through = 1;
      this.#host.settled();
    };
    const afterFiles = (): void => whenConfirmed(parts.deadLetters, afterAll);
    this.hasSpooledFrames = false;
    this.addFrame(progress, 1);
    whenConfirmed(outbox, (): void =>
      spooledFrames === undefined ? afterFiles() : spooledFrames.whenUnorderedSent(afterFiles),
    );
  }
}

function whenConfirmed({ spool }: Outbox, done: () => void): void {
  if (spool === undefined) done();
  else spool.whenConfirmed(done);
}
