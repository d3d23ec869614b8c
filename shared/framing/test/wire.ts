// Encoders written from the formats' descriptions, apart from the framers that they check.
import { FRAMING_NAMES, FrameCutter, parseFraming } from '../src/index.ts';

export const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');
const join = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));

function lengthField(name, value) {
  if (name === 'varint')
    return value < 128 ? [value] : [(value % 128) + 128, ...lengthField(name, value >> 7)];
  if (name.startsWith('ascii')) return String(value).padStart(Number(name.slice(5)), '0');
  const field = hex(value.toString(16).padStart(Number.parseInt(name.slice(1), 10) / 4, '0'));
  return name.endsWith('le') ? field.reverse() : field;
}

function largestLength(name) {
  if (name === 'varint') return 2 ** 31;
  return name.startsWith('ascii')
    ? 10 ** Number(name.slice(5)) - 1
    : 2 ** Number.parseInt(name.slice(1), 10) - 1;
}

const kept = (wire) => [wire, wire];
const without = (body, bytes) => body.map((byte) => (bytes.includes(byte) ? 0x78 : byte));
const line = (body) => join('<', without(body, [10, 13]));

/** `encode` turns any body of up to `maxBodyBytes` into a frame's wire bytes and its payload. */
export const FORMATS = [
  ...FRAMING_NAMES.filter((name) => /^(u\d|varint|ascii)/.test(name)).map((name) => [
    name,
    (body) => [join(lengthField(name, body.length), body), body],
    largestLength(name),
  ]),
  ['modbus', (body) => kept(join([0, 7, 0, 0], lengthField('u16be', body.length), body)), 65_535],
  ['tpkt', (body) => [join([3, 0], lengthField('u16be', body.length + 4), body), body], 65_531],
  ['bson', (body) => kept(join(lengthField('u32le', body.length + 4), body))],
  ['mqtt', (body) => kept(join([0x30], lengthField('varint', body.length), body))],
  [
    '{"length":"u24le","offset":1,"adjust":3,"strip":5}',
    (body) => [join('S', lengthField('u24le', body.length), 'T', body, 'ck'), join(body, 'ck')],
  ],
  ['netstring', (body) => [join(`${body.length}:`, body, ','), body]],
  [
    'syslog',
    (body) =>
      body.length % 2 ? [join(`${body.length} `, body), body] : [join(line(body), '\n'), line(body)],
  ],
  ['lines', (body) => [join(line(body), ['\n', '\r\n', '\n\r\n\n'][body.length % 3]), line(body)]],
  [
    'json',
    (body) => {
      const text = Buffer.from(body).toString('latin1');
      const value = JSON.stringify([{ a: [text, '}'] }, text, [[], text]][body.length % 3]);
      return [join(value, ' \r\n'.slice(body.length % 4)), join(value)];
    },
  ],
  ['{"delimiter":"hex:00"}', (body) => [join(without(body, [0]), [0]), without(body, [0])]],
  ['{"delimiter":"aab"}', (body) => [join(without(body, [0x62]), 'aab'), without(body, [0x62])]],
].map(([framing, encode, maxBodyBytes = Infinity]) => ({ framing, encode, maxBodyBytes }));

export function* pieces(bytes, sizes) {
  for (let at = 0, turn = 0; at < bytes.length; turn++) {
    const piece = bytes.subarray(at, at + sizes[turn % sizes.length]);
    at += piece.length;
    yield piece;
  }
}

/** The payloads as Latin-1 text, their offsets, and the failure if there is one. */
export function cut(framing, bytes, sizes, maxFrameBytes = 1 << 20) {
  const cutter = new FrameCutter(parseFraming(framing), maxFrameBytes);
  const [payloads, offsets] = [[], []];
  const takeFrames = () => {
    while (cutter.findFrame()) {
      const payload = cutter.takeRest();
      if (payload === undefined) return;
      payloads.push(payload.toString('latin1'));
      offsets.push(cutter.offset);
      if (payloads.length > bytes.length) throw new Error('more frames than bytes');
    }
  };
  for (const piece of pieces(bytes, sizes)) {
    cutter.write(piece);
    takeFrames();
  }
  cutter.end();
  takeFrames();
  return { payloads, offsets, failure: cutter.failure?.message, isDone: cutter.isDone };
}
