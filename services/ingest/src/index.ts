export * from './config/index.ts';
export { serve } from './serve.ts';
