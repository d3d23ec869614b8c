import { spawn } from 'node:child_process';
import { Socket } from 'node:net';
import { constants } from 'node:os';

// Node 20 cannot replace itself with another program, so the launcher stays, and stands in for its child.

const LIFELINE_VARIABLE = 'PENSTOCK_LAUNCHER_FD';
const PASSED_ON = ['SIGINT', 'SIGTERM', 'SIGHUP', 'SIGQUIT', 'SIGUSR2', 'SIGCONT', 'SIGWINCH'] as const;

/** Runs the command, and ends as it ends. Gives false if it could not be started. */
export function relay(node: string, args: readonly string[]): Promise<boolean> {
  const handlers = new Map<NodeJS.Signals, () => void>();
  for (const signal of PASSED_ON) handlers.set(signal, () => child.kill(signal));
  handlers.set('SIGTSTP', () => {
    child.kill('SIGSTOP');
    process.kill(process.pid, 'SIGSTOP');
  });
  for (const [signal, handler] of handlers) process.on(signal, handler);

  // In a process group of its own, the child gets a Ctrl-C once: from here, and not from the terminal too.
  const child = spawn(node, args, {
    detached: true,
    stdio: ['inherit', 'inherit', 'inherit', 'pipe'],
    env: { ...process.env, [LIFELINE_VARIABLE]: '3' },
  });
  return new Promise((resolve) => {
    const finish = (hasRun: boolean): void => {
      for (const [signal, handler] of handlers) process.off(signal, handler);
      child.stdio[3]?.destroy();
      resolve(hasRun);
    };
    child.once('error', () => finish(false));
    child.once('exit', (status, signal) => {
      finish(true);
      // The status stands if this process ignores the signal, as it does SIGPIPE.
      process.exitCode = signal ? 128 + constants.signals[signal] : (status ?? 1);
      if (signal) process.kill(process.pid, signal);
    });
  });
}

/** In a launcher's child, passes on the one signal that the launcher cannot: SIGKILL. Elsewhere gives false. */
export function endWithLauncher(): boolean {
  const descriptor = process.env[LIFELINE_VARIABLE];
  if (descriptor === undefined) return false;
  delete process.env[LIFELINE_VARIABLE];
  const end = (): void => void process.kill(process.pid, 'SIGKILL');
  new Socket({ fd: Number(descriptor), writable: false }).on('error', end).on('end', end).resume().unref();
  return true;
}
