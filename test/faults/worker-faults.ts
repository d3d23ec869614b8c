import type { LogLine, Service, ServiceOptions } from '../harness/index.ts';

/** `terminate` ends the thread wherever it stands; the others strike between two turns of its event loop. */
export type WorkerFault = 'throw' | 'exit' | 'heap' | 'hang' | 'terminate';
/** When every later thread throws. */
export type Curse = 'while loading' | 'once running';

export interface Order {
  readonly fault: WorkerFault;
  readonly victims: 'oldest' | 'all';
  readonly curse?: Curse;
}

/** A service that is started with these takes orders from `sabotage`. */
export const WITH_SABOTEUR: ServiceOptions = { nodeArgs: ['--import', import.meta.resolve('./saboteur.ts')] };

export function sabotage(service: Service, order: Order): void {
  service.child.stdin.write(`${JSON.stringify(order)}\n`);
}

export function deaths(service: Service): LogLine[] {
  return service.findLogs(({ msg }: LogLine) => /^worker \d+ died/.test(msg));
}

/** Strikes the oldest thread, and gives the log line of its death. */
export function killWorker(service: Service, fault: WorkerFault): Promise<LogLine> {
  const before = deaths(service).length;
  sabotage(service, { fault, victims: 'oldest' });
  return service.until(() => deaths(service)[before], `a worker died of ${fault}`);
}
