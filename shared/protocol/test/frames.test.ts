import { describe, expect, test } from 'vitest';
import {
  encodeAck,
  encodeError,
  encodeGoaway,
  encodeHello,
  encodePing,
  encodePong,
  encodeReject,
  encodeWelcome,
  MAX_HELLO_BYTES,
  parseHello,
} from '../src/index.ts';

const hex = (text: string) => Buffer.from(text.replaceAll(' ', ''), 'hex');
const frame = (head: string, text: string) => Buffer.concat([hex(head), Buffer.from(text)]);
const hello = (fields: object) =>
  parseHello(Buffer.from(JSON.stringify({ version: 1, producer: 'p', instance: 'i', ...fields })));

describe('frames on the wire', () => {
  test.each([
    [1, '0000000000000001'],
    [2 ** 31, '0000000080000000'],
    [2 ** 32, '0000000100000000'],
    [Number.MAX_SAFE_INTEGER, '001fffffffffffff'],
  ])('ACK %d', (sequence, bytes) => {
    expect(encodeAck(sequence)).toEqual(hex(`00000009 04 ${bytes}`));
  });

  test('a REJECT counts bytes, not characters', () => {
    expect(encodeReject(7, { code: 'refused', message: 'é' })).toEqual(
      frame('0000002a 05 0000000000000007', '{"code":"refused","message":"é"}'),
    );
  });

  test('WELCOME, GOAWAY, ERROR and HELLO hold their JSON', () => {
    expect(encodeWelcome({ maxFrameBytes: 5, pingIntervalMs: 6 })).toEqual(
      frame('00000033 02', '{"version":1,"maxFrameBytes":5,"pingIntervalMs":6}'),
    );
    expect(encodeGoaway({ code: 'draining', message: '' })).toEqual(
      frame('00000021 08', '{"code":"draining","message":""}'),
    );
    expect(encodeError({ code: 'timeout', message: '' })).toEqual(
      frame('00000020 09', '{"code":"timeout","message":""}'),
    );
    expect(encodeHello({ producer: 'p', instance: 'i' })).toEqual(
      frame('0000002c 01', '{"version":1,"producer":"p","instance":"i"}'),
    );
  });

  test('PING and PONG hold exactly 8 bytes', () => {
    expect(encodePing(Buffer.from('12345678'))).toEqual(frame('00000009 06', '12345678'));
    expect(encodePong(Buffer.from('12345678'))).toEqual(frame('00000009 07', '12345678'));
    expect(() => encodePong(Buffer.from('short'))).toThrow('8 bytes, not 5');
  });
});

describe('parseHello', () => {
  test('ignores unknown fields and a null token', () => {
    expect(hello({ token: null, colour: 'red' })).toEqual({ producer: 'p', instance: 'i' });
    expect(hello({ token: 't', producer: 'a'.repeat(64) })).toEqual({
      producer: 'a'.repeat(64),
      instance: 'i',
      token: 't',
    });
  });

  test.each([
    [{ version: 2 }, 'asks for version 2'],
    [{ version: '1' }, 'no numeric "version"'],
    [{ producer: '' }, '"producer"'],
    [{ producer: 'a'.repeat(65) }, '"producer"'],
    [{ producer: 'a:b' }, '"producer"'],
    [{ producer: 'a\n' }, '"producer"'],
    [{ instance: 7 }, '"instance"'],
    [{ token: 7 }, '"token"'],
  ])('refuses %j', (fields, words) => {
    expect(hello(fields)).toEqual({ code: 'bad-hello', message: expect.stringContaining(words) });
  });

  test.each(['', 'null', '[]', '{"token":"secret"', '"secret"'])(
    'refuses the body %j without quoting it',
    (body) => {
      const result = parseHello(Buffer.from(body));
      expect(result).toMatchObject({ code: 'bad-hello' });
      expect(JSON.stringify(result)).not.toContain('secret');
    },
  );

  test('takes a body at the limit, and none above it', () => {
    const body = '{"version":1,"producer":"p","instance":"i"}';
    expect(parseHello(Buffer.from(body.padEnd(MAX_HELLO_BYTES)))).toEqual({ producer: 'p', instance: 'i' });
    expect(parseHello(Buffer.from(body.padEnd(MAX_HELLO_BYTES + 1)))).toMatchObject({ code: 'bad-hello' });
  });
});
