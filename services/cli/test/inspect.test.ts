import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { Readable } from 'node:stream';
import { parseFraming } from '@penstock/framing';
import { describe, expect, it } from 'vitest';
import { FORMATS, pieces } from '../../../shared/framing/test/wire.ts';
import { runCli, startCli } from '../../../test/harness/cli.ts';
import { tempDir } from '../../../test/harness/temp-dir.ts';
import { frameReport } from '../src/inspect/frame-report.ts';
import { surveyReport } from '../src/inspect/survey-report.ts';

const latin1 = (text) => Buffer.from(text, 'latin1');
const noise = (seed, outputLength) => createHash('shake128', { outputLength }).update(String(seed)).digest();
const encode = (name, bodies) => {
  const format = FORMATS.find(({ framing }) => framing === name);
  return Buffer.concat(
    bodies.map((body) => format.encode(Buffer.from(body).subarray(0, format.maxBodyBytes))[0]),
  );
};
const READINGS = Array.from(
  { length: 40 },
  (_, index) => `meter ${index} reads ${'7'.repeat((index * 37) % 190)}`,
);

async function report(bytes, framing, shownBytes = 96) {
  const capture = Readable.from(pieces(bytes, [65_536]));
  const text = framing ? frameReport(capture, parseFraming(framing), shownBytes) : surveyReport(capture);
  return (await Array.fromAsync(text)).join('');
}

describe('inspect with a framing', () => {
  it('shows each frame, then where parsing stops and why', async () => {
    expect(await report(latin1('5:hello,0:,x:oops'), 'netstring', 4)).toBe(
      [
        'frame 1 at offset 0: 5 bytes',
        '  hex   68 65 6c 6c',
        '  text  hell',
        '        and 1 more byte',
        'frame 2 at offset 8: 0 bytes',
        'stopped at offset 11, after 2 frames: bad-frame: expected a digit of the length but found byte 0x78 ("x")',
        '  hex   78 3a 6f 6f 70 73',
        '  text  x:oops',
        'Framings that fit, likeliest first:',
        '  lines  1 frame of 17 bytes',
        '',
      ].join('\n'),
    );
  });

  it('keeps UTF-8 readable, and escapes what would steer a terminal', async () => {
    const text = await report(encode('u8', ['grüß\x1b[2J\u202e\u009b\n', Buffer.of(0xff, 0x9b, 0x41)]), 'u8');
    expect(text).toContain('text  grüß\\x1b[2J\\xe2\\x80\\xae\\xc2\\x9b\\n\n');
    expect(text).toContain('text  \\xff\\x9bA\n');
  });

  it('keeps UTF-8 readable when the shown bytes end inside a character', async () => {
    expect(await report(encode('u8', ['äöü']), 'u8', 5)).toContain('text  äö\\xc3\n');
  });

  it('shows a large frame, and says that it is over the default limit', async () => {
    const text = await report(encode('u32be', [Buffer.alloc(9 << 20, 'x'), 'end']), 'u32be', 2);
    expect(text).toMatch(
      /^frame 1 at offset 0: 9,437,184 bytes, over the default maxFrameSize\n {2}hex {3}78 78\n/,
    );
    expect(text).toContain('2 frames with 9,437,187 bytes of payload, and nothing left over');
  });

  it('suggests nothing else when the capture only stops early', async () => {
    const text = await report(encode('u32be', READINGS).subarray(0, -3), 'u32be');
    expect(text).toContain('after 39 frames: truncated: the stream ends 3 bytes before the end');
    expect(text).not.toMatch(/Hint|Framings/);
  });

  it.each(['u16', 'u32', 'u64'])(
    'names the other byte order of %s, counted over the whole capture',
    async (width) => {
      const text = await report(encode(`${width}le`, Array(2000).fill('hello'.repeat(20))), `${width}be`);
      expect(text).toContain(`Hint: read as ${width}le its length is 100`);
      expect(text).toMatch(new RegExp(`first:\\n  ${width}le +2,000 frames of 100 bytes\\n`));
    },
  );
});

describe.each(['u32be', 'lines', undefined])('inspect with framing %s', (framing) => {
  it.each([
    ['a TLS handshake', '\x16\x03\x01\0\x05\x01\0\0\x01\x03'],
    ['an HTTP request', 'POST /in HTTP/1.1\r\nHost: example.com\r\n\r\n'],
    ['a PROXY header (v1)', 'PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\n\0\0\0\x01a'],
    ['a PROXY header (v2)', '\r\n\r\n\0\r\nQUIT\n\x20\0\0\0'],
    ['a pcap file', '\xd4\xc3\xb2\xa1\x02\0\x04\0'],
  ])('recognises %s', async (what, text) => {
    expect(await report(latin1(text), framing)).toContain(`Hint: it looks like ${what}`);
  });
});

describe('inspect without a framing', () => {
  const surveyed = FORMATS.map(({ framing }) => framing).filter((framing) => !/"length"|aab/.test(framing));

  it.each(surveyed)('puts %s first for a capture of it', async (framing) => {
    const binary = READINGS.map((text, index) => noise(index, text.length));
    const isText = framing === 'lines';
    for (const bodies of isText ? [READINGS.map((text) => text.slice(1))] : [READINGS, binary]) {
      const wire = isText ? Buffer.from(bodies.join('\r\n')) : encode(framing, bodies);
      const text = await report(wire);
      expect(text.split('\n')[1].trim().split(/ +/, 3)).toEqual([framing, '40', 'frames']);
      expect(text).not.toContain('Hint');
    }
  });

  it('says so when nothing fits, or there is nothing', async () => {
    expect(await report(noise(1, 5000))).toMatch(/^No named framing fits these 5,000 bytes/);
    expect(await report(Buffer.alloc(0))).toBe('The capture is empty.\n');
  });
});

describe('the inspect command', () => {
  it('prints what docs/framing.md shows', async () => {
    const page = readFileSync(new URL('../../../docs/framing.md', import.meta.url), 'utf8');
    const capture = latin1('\x05\0\0\0hello\x05\0\0\0world');
    expect(page).toContain(
      `$ penstock inspect capture.bin\n${await report(capture)}` +
        `$ penstock inspect capture.bin --framing u32le\n${await report(capture, 'u32le')}\`\`\``,
    );
  });

  it('exits 0 for a file that parses, and 1 for stdin that does not', async () => {
    const file = tempDir().write('capture.bin', encode('u16le', READINGS));
    const [good, bad] = await Promise.all([
      runCli(['inspect', file]),
      runCli(['inspect', '-', '--framing', 'u32be'], { input: 'hello\n' }),
    ]);
    expect(good).toMatchObject({ status: 0, stdout: expect.stringContaining('with --framing u16le.') });
    expect(bad).toMatchObject({ status: 1, stdout: expect.stringContaining('try framing lines') });
  });

  it('exits 2 for wrong usage', async () => {
    const outcomes = await Promise.all([
      runCli(['inspect', 'no-such.bin']),
      runCli(['inspect', '-', '--framing', 'u32']),
    ]);
    expect(outcomes).toMatchObject([
      { status: 2, stderr: expect.stringContaining('no-such.bin: there is no such file') },
      { status: 2, stderr: expect.stringContaining('did you mean u32be or u32le?') },
    ]);
  });

  it('ends quietly when its output is closed, as by head', async () => {
    const inspect = startCli([
      'inspect',
      tempDir().write('lines.txt', 'a\n'.repeat(100_000)),
      '--framing',
      'lines',
    ]);
    await once(inspect.child.stdout, 'data');
    inspect.child.stdout.destroy();
    expect(await inspect.outcome()).toMatchObject({ status: 0, stderr: '' });
  });
});
