import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { sha256, storedFrames } from '../e2e/large-frames-store.ts';
import { Suite } from '../e2e/ways-in-suite.ts';
import { run, TestProcess, tempDir } from '../harness/index.ts';

const suite = new Suite([
  { name: 'files', protocol: 'http', maxFrameSize: '16MiB', tokens: { camera: 'secret' } },
  { name: 'logs', protocol: 'http', framing: 'lines' },
]);
const QUIET = ['--disable', '--silent', '--noproxy', '*', '--write-out', '%{http_code}'];
const TOKEN = ['--oauth2-bearer', 'secret'];
const url = (listener, path) => `http://${suite.service.address(listener)}/${path}`;
const curl = async (args, input = '') => (await run('curl', [...QUIET, ...args], { input })).stdout;

test('a chunked upload is stored line by line while it is still open', async () => {
  const upload = new TestProcess('curl', [...QUIET, '-X', 'POST', '-T', '-', url('logs', 'web/access')]);
  upload.child.stdin.write('one\n');
  expect(await suite.texts('ingest.logs.web.access', 1)).toEqual(['one']);
  upload.child.stdin.end('two\nthree');
  expect((await upload.outcome()).stdout).toBe('{"stored":3,"rejected":[]}\n200');
  expect(await suite.texts('ingest.logs.web.access')).toEqual(['one', 'two', 'three']);
});

test('a large file is one frame, and is stored once when it is sent again in chunks', async () => {
  const content = randomBytes(12_000_000);
  const args = [...TOKEN, '-H', 'Idempotency-Key: clip-1', '-X', 'POST', url('files', 'clip'), '-T'];
  const reply = '{"stored":1,"rejected":[]}\n200';
  expect(await curl([...args, tempDir().write('clip.bin', content)])).toBe(reply);
  expect(await curl([...args, '-'], content)).toBe(reply);
  expect(await storedFrames(suite.nats, 'ingest.files.clip')).toEqual([
    { isLarge: true, sizeBytes: content.length, hash: sha256(content) },
  ]);
});

test('curl reads the refusal of an upload that it is still sending', async () => {
  const args = ['-H', 'Expect:', '-X', 'POST', '-T', '-', url('files', 'big')];
  const content = Buffer.alloc(40_000_000);
  expect(await curl(args, content)).toMatch(/"code":"unauthorized".*\n401$/);
  expect(await curl([...TOKEN, ...args], content)).toMatch(/"code":"frame-too-large".*"stored":0.*\n413$/);
});

test('an offer of HTTP/2 is passed over, and the connection serves the next request', async () => {
  const target = url('logs', 'grüße');
  const output = await curl(['--http2', '-d', 'x', '--write-out', '%{num_connects}\n', target, target]);
  expect(output).toBe('{"stored":1,"rejected":[]}\n1\n{"stored":1,"rejected":[]}\n0\n');
  expect(await suite.texts('ingest.logs.gr%C3%BC%C3%9Fe')).toEqual(['x', 'x']);
});
