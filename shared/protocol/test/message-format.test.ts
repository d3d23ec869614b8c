import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import {
  deadLetterStream,
  deadLetterSubject,
  encodeName,
  largeBucket,
  messageIdPrefix,
  objectName,
  parseMessageId,
} from '../src/index.ts';

test('a name is percent-encoded, in upper case, wherever it leaves the safe set', () => {
  expect(encodeName('Meter_7.a-b')).toBe('Meter_7.a-b');
  expect(encodeName('a:b %\r\né')).toBe('a%3Ab%20%25%0D%0A%C3%A9');
});

test('any three names come back from their id, so two senders never share one', async () => {
  const name = fc.string({ unit: 'binary' });
  const property = fc.property(name, name, name, fc.maxSafeNat(), (listener, producer, instance, first) => {
    const id = messageIdPrefix(listener, producer, instance) + first;
    expect(id).toMatch(/^[\w.%:-]+$/);
    expect(parseMessageId(id)).toEqual({ listener, producer, instance, first, last: first });
  });
  await fc.assert(property, { seed: 5 });
});

test("a pack's id gives its first and last sequence", () => {
  expect(parseMessageId('events:p-1:i-2:10-25')).toMatchObject({ producer: 'p-1', first: 10, last: 25 });
});

test.each(['', 'order-17', 'a:b:c', 'a:b:c:x', 'a:b:c:d:1', 'a:%E0:c:1', 'a:b:c:1-'])(
  '%j is a foreign id',
  (id) => {
    expect(parseMessageId(id)).toBeUndefined();
  },
);

test('the names that derive from a stream and from an id', () => {
  expect([largeBucket('INGEST'), deadLetterStream('INGEST'), deadLetterSubject('INGEST', 'Meters')]).toEqual([
    'INGEST_LARGE',
    'INGEST_DEAD',
    'ingest-dead.Meters',
  ]);
  expect(objectName('abc')).toBe('ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad');
});
