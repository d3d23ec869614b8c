export interface Deferred<T> {
  readonly promise: Promise<T>;
  readonly resolve: (value: T) => void;
  readonly reject: (error: unknown) => void;
}

/** `Promise.withResolvers`, which Node 20 lacks. */
export function defer<T = void>(): Deferred<T> {
  let resolve!: (value: T) => void;
  let reject!: (error: unknown) => void;
  const promise = new Promise<T>((onValue, onError) => {
    resolve = onValue;
    reject = onError;
  });
  return { promise, resolve, reject };
}

// Thousands of sends may share a signal, whose own list of listeners is searched on every change.
const watchers = new WeakMap<AbortSignal, Set<(reason: unknown) => void>>();

/** Calls `act` when `signal` aborts. Returns the function that calls it off. */
export function onAbort(signal: AbortSignal, act: (reason: unknown) => void): () => void {
  if (signal.aborted) {
    act(signal.reason);
    return (): void => {};
  }
  const acts = watchers.get(signal) ?? watch(signal);
  acts.add(act);
  return (): void => void acts.delete(act);
}

function watch(signal: AbortSignal): Set<(reason: unknown) => void> {
  const acts = new Set<(reason: unknown) => void>();
  watchers.set(signal, acts);
  signal.addEventListener('abort', () => {
    for (const act of acts) act(signal.reason);
    acts.clear();
  });
  return acts;
}

/** Settles as `promise` does, or with the signal's reason if that comes first. */
export function abortable<T>(promise: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  if (signal === undefined) return promise;
  return new Promise<T>((resolve, reject) => {
    promise.then(resolve, reject).then(onAbort(signal, reject));
  });
}
