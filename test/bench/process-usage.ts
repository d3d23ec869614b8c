// What a whole process uses, as Linux reports it.
import { readdirSync, readFileSync } from 'node:fs';

export const MIB = 1024 * 1024;

/** User and system time of all its threads. The scheduler counts nanoseconds, where `stat` counts 10 ms. */
export function cpuMicros(pid: number): number {
  let nanoseconds = 0;
  for (const thread of readdirSync(`/proc/${pid}/task`)) {
    nanoseconds += Number.parseInt(readFileSync(`/proc/${pid}/task/${thread}/schedstat`, 'utf8'), 10);
  }
  return nanoseconds / 1000;
}

export function residentBytes(pid: number): number {
  return statusBytes(pid, 'VmRSS');
}

export function peakResidentBytes(pid: number): number {
  return statusBytes(pid, 'VmHWM');
}

function statusBytes(pid: number, field: string): number {
  const status = readFileSync(`/proc/${pid}/status`, 'utf8');
  return 1024 * Number(new RegExp(`^${field}:\\s*(\\d+)`, 'm').exec(status)?.[1]);
}
