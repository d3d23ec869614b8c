import { Server } from 'node:net';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Ports } from '../src/supervisor/ports.ts';

const pair = { certFile: 'c', keyFile: 'k' };

test.each([
  ['0.0.0.0', {}, 1],
  ['::', {}, 1],
  ['192.0.2.1', { tls: pair }, 1],
  ['0.0.0.0', { tls: { ...pair, clientCaFile: 'ca' } }, 0],
  ['0.0.0.0', { tokens: new Map([['a', 'b']]) }, 0],
  ['127.0.0.2', {}, 0],
  ['::1', {}, 0],
])('a listener on %s with %o gets %i warnings', async (address, guards, count) => {
  // It listens on loopback, and is only told that it does not.
  const told = vi.spyOn(Server.prototype, 'address').mockReturnValue({ address, port: 7400 });
  const ports = new Ports();
  onTestFinished(() => {
    told.mockRestore();
    ports.close();
  });
  const warnings = [];
  const listeners = [{ name: 'meters', listen: { host: '127.0.0.1', port: 0 }, ...guards }];
  await ports.open({ listeners }, { warn: (_, message) => warnings.push(message) }, () => {});
  expect(warnings).toEqual(Array(count).fill(expect.stringMatching(/^meters: anyone who can reach .*:7400/)));
});
