import { once } from 'node:events';
import { createServer } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { waitFor } from '../../../test/harness/wait-for.ts';
import { connectOnce } from '../src/nats/connect-once.ts';

test('a server that never greets is left with no open socket', async () => {
  const accepted = [];
  const server = createServer((socket) => accepted.push(socket.resume())).listen(0, '127.0.0.1');
  onTestFinished(() => server.close());
  await once(server, 'listening');
  await expect(connectOnce({ port: server.address().port, timeout: 300 })).rejects.toThrow('timeout');
  await waitFor(() => accepted.length > 0 && accepted.every((socket) => socket.closed));
});
