export * from './error-codes.ts';
export * from './frames.ts';
export * from './hello.ts';
export * from './json-body.ts';
export * from './message-format.ts';
