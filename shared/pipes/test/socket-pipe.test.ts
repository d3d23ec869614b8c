import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { describe, expect, it, onTestFinished } from 'vitest';
import { socketPipe } from '../src/index.ts';
import { counting, readAll } from './fixtures.ts';

const LARGE = Buffer.alloc(8 << 20, counting(251));

async function connectedPipes(options) {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const nearSocket = connect(server.address().port, '127.0.0.1');
  const near = socketPipe(nearSocket, options);
  const [farSocket] = await once(server, 'connection');
  server.close();
  onTestFinished(() => {
    nearSocket.destroy();
    farSocket.destroy();
  });
  return { near, far: socketPipe(farSocket), nearSocket, farSocket };
}

describe('a duplex pipe over a socket', () => {
  it("still writes after the peer's FIN, and closes once both sides have ended", async () => {
    const { near, far, nearSocket, farSocket } = await connectedPipes();
    const closed = Promise.all([once(nearSocket, 'close'), once(farSocket, 'close')]);
    await near.output.writeString('question').end();
    expect(String(await readAll(far.input))).toBe('question');
    const [answer] = await Promise.all([readAll(near.input), far.output.writeBytes(LARGE).end()]);
    expect(answer.equals(LARGE)).toBe(true);
    await closed;
  });

  it('still writes after its input is completed, while the peer sends on', async () => {
    const { near, far } = await connectedPipes();
    near.input.complete();
    await far.output.writeBytes(LARGE).delivered();
    {
      await using closing = near;
      closing.output.writeString('no, thanks');
    }
    expect(String(await readAll(far.input))).toBe('no, thanks');
  });

  it('resets the connection when its output fails', async () => {
    const { near, far } = await connectedPipes();
    near.output.complete(new Error('broken'));
    await expect(readAll(far.input)).rejects.toMatchObject({ code: 'ECONNRESET' });
    await expect(far.output.writeString('a').delivered()).rejects.toMatchObject({ code: 'ECONNRESET' });
  });

  it('does not wait for ever on a peer that keeps its side open', async () => {
    const { near, nearSocket } = await connectedPipes({ lingerMs: 10 });
    await Promise.all([near.close(), once(nearSocket, 'close')]);
    expect(nearSocket.readableEnded).toBe(false);
  });
});
