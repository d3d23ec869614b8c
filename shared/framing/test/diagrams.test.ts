import { readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { FRAMING_NAMES } from '../src/index.ts';
import { cut, hex } from './wire.ts';

const page = readFileSync(new URL('../../../docs/framing.md', import.meta.url), 'utf8');
const diagrams = [...page.matchAll(/```text\n(.*?)```/gs)]
  .flatMap(([, block]) => [...block.matchAll(/^([^|\s]+) +([^#\n]+)/gm)])
  .map(([, framing, drawing]) => ({ framing, drawing }));

it('the page draws every named framing, with ascii4 for all widths', () => {
  const names = FRAMING_NAMES.filter((name) => !name.startsWith('ascii') || name === 'ascii4');
  expect(diagrams.map(({ framing }) => framing)).toEqual(expect.arrayContaining(names));
});

it.each(diagrams)('the diagram of $framing marks the payloads that it gives', ({ framing, drawing }) => {
  let wire = '';
  let payloadStart = 0;
  const payloads = [];
  for (const [token, text] of drawing.matchAll(/"(.*?)"|[[\]]|\w\w/g)) {
    if (token === '[') payloadStart = wire.length;
    else if (token === ']') payloads.push(wire.slice(payloadStart));
    else wire += text ?? hex(token).toString('latin1');
  }
  expect(cut(framing, Buffer.from(wire, 'latin1'), [1])).toMatchObject({ payloads, isDone: true });
});
