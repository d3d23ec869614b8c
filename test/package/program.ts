// A user's program. The package test compiles and runs it against the installed package.
import { Consumer, Producer } from 'penstock/client';
import { Pipe, SequenceReader } from 'penstock/pipes';

const [to, servers] = process.argv.slice(2);

const producer = new Producer({ to });
await producer.send(Uint8Array.of(0, 0, 1, 2), { key: 'typed' });
await producer.close();

const pipe = new Pipe();
const consumer = await Consumer.connect({ servers, subject: 'ingest.frames.typed', from: 'start' });
for await (const frame of consumer) {
  await pipe.writer.write(await frame.bytes());
  break;
}
await consumer.close();

const reader = new SequenceReader((await pipe.reader.read()).buffer);
const value: number = reader.readUInt32BE();
console.log(value);

// Were the declarations missing, these would be `any`, and the two lines below would not be errors.
// @ts-expect-error
producer.noSuchMethod;
// @ts-expect-error
reader.noSuchMethod;
