import { createHash, randomBytes } from 'node:crypto';
import { nkeyAuthenticator, nkeys } from '@nats-io/transport-node';
import { expect, test } from 'vitest';
import {
  createAuthority,
  disposeAfterTest,
  freePort,
  startNats,
  tempDir,
} from '../../../test/harness/index.ts';
import { Consumer, type ConsumerOptions, type Frame } from '../src/index.ts';
import { createStore } from './stored-frames.ts';

async function firstText(options: ConsumerOptions): Promise<string | undefined> {
  for await (const frame of await Consumer.connect(options)) return frame.text();
}

test('a restart of NATS is ridden out in the middle of a large frame, with and without a durable name', async () => {
  const server = await startNats();
  const store = await createStore(await server.connect());
  const body = randomBytes(6_000_000);
  await store.large(1, body);
  const troubles: string[] = [];
  const readers = await Promise.all(
    [undefined, 'work'].map(async (durable) => {
      const onRetry = (error: Error) => troubles.push(error.message);
      const frames = disposeAfterTest(await Consumer.connect({ servers: server.url, durable, onRetry }))[
        Symbol.asyncIterator
      ]();
      const large = (await frames.next()).value as Frame;
      const chunks = large.stream()[Symbol.asyncIterator]();
      return { frames, large, chunks, hash: createHash('sha256').update((await chunks.next()).value) };
    }),
  );
  await server.stop();
  await server.start();
  for (const { large, chunks, hash } of readers) {
    for await (const chunk of chunks) hash.update(chunk);
    expect(hash.digest()).toEqual(createHash('sha256').update(body).digest());
    large.ack();
  }
  await store.frame(2, 'after');
  for (const { frames } of readers) expect((await frames.next()).value).toMatchObject({ sequence: 2 });
  expect(troubles).toContainEqual(expect.stringContaining('lost the connection to NATS'));
});

test('logs in by password, URL or NKey over mutual TLS, and says what is refused', async () => {
  const authority = createAuthority();
  const { certFile, keyFile } = authority.issue('both');
  const tls = { caFile: authority.caFile, certFile, keyFile };
  const user = nkeys.createUser();
  const server = await startNats({
    config: `
      tls { cert_file: "${certFile}", key_file: "${keyFile}", ca_file: "${tls.caFile}", verify: true }
      authorization { users: [
        { user: ann, password: "p@ss/word" },
        { user: bob, password: b, permissions: { publish: { deny: "$JS.API.>" } } },
        { nkey: ${user.getPublicKey()} } ] }`,
  });
  const store = await createStore(
    await server.connect({ tls, authenticator: nkeyAuthenticator(user.getSeed()) }),
  );
  await store.frame(1, 'in');
  const dir = tempDir();
  const base = { servers: server.url, tls };
  const logins = [
    { user: 'ann', password: 'p@ss/word' },
    { servers: `tls://ann:p%40ss%2Fword@localhost:${server.port}` },
    { nkeyFile: dir.write('user.nk', `\ufeff${Buffer.from(user.getSeed())}\r\n`) },
  ];
  expect(await Promise.all(logins.map((login) => firstText({ ...base, ...login })))).toEqual([
    'in',
    'in',
    'in',
  ]);
  const refusals: [ConsumerOptions, string][] = [
    [{ user: 'ann', password: 'wrong' }, 'unauthorized'],
    [{ user: 'bob', password: 'b' }, 'unauthorized'],
    [{ tls: true }, 'unreachable'],
    [{ servers: `127.0.0.1:${await freePort()}` }, 'unreachable'],
    [{ nkeyFile: certFile }, 'bad-argument'],
    [{ credsFile: certFile }, 'bad-argument'],
  ];
  for (const [options, code] of refusals)
    await expect(firstText({ ...base, ...options })).rejects.toMatchObject({ code });
});

test('logs in by token, and tls:// refuses a server without TLS', async () => {
  const server = await startNats({ config: 'authorization { token: sesame }' });
  await (await createStore(await server.connect({ token: 'sesame' }))).frame(1, 'in');
  expect(await firstText({ servers: server.url, token: 'sesame' })).toBe('in');
  expect(await firstText({ servers: `sesame@127.0.0.1:${server.port}` })).toBe('in');
  await expect(firstText({ servers: `tls://sesame@127.0.0.1:${server.port}` })).rejects.toMatchObject({
    code: 'unreachable',
  });
});

test('a server without JetStream is refused with the remedy', async () => {
  const server = await startNats({ jetstream: false });
  await expect(firstText({ servers: server.url })).rejects.toThrow('start nats-server with -js');
});

test('logs in with a creds file', async () => {
  const [operator, account, system, user] = [
    nkeys.createOperator(),
    nkeys.createAccount(),
    nkeys.createAccount(),
    nkeys.createUser(),
  ];
  type Key = typeof operator;
  const jwt = (issuer: Key, subject: Key, claims: object): string => {
    const body = { iss: issuer.getPublicKey(), sub: subject.getPublicKey(), nats: { version: 2, ...claims } };
    const signed = [{ typ: 'JWT', alg: 'ed25519-nkey' }, body]
      .map((part) => Buffer.from(JSON.stringify(part)).toString('base64url'))
      .join('.');
    return `${signed}.${Buffer.from(issuer.sign(Buffer.from(signed))).toString('base64url')}`;
  };
  const unlimited = { subs: -1, data: -1, payload: -1 };
  const server = await startNats({
    config: `
      operator: ${jwt(operator, operator, { type: 'operator' })}
      system_account: ${system.getPublicKey()}
      resolver: MEMORY
      resolver_preload: {
        ${system.getPublicKey()}: ${jwt(operator, system, { type: 'account' })}
        ${account.getPublicKey()}: ${jwt(operator, account, { type: 'account', limits: { ...unlimited, conn: -1, disk_storage: -1, streams: -1, consumer: -1 } })}
      }`,
  });
  const section = (name: string, text: string) =>
    `-----BEGIN ${name}-----\n${text}\n------END ${name}------\n\n`;
  const creds =
    section('NATS USER JWT', jwt(account, user, { type: 'user', ...unlimited })) +
    section('USER NKEY SEED', Buffer.from(user.getSeed()).toString());
  // Only a client that has logged in can learn that the stream is missing.
  await expect(
    firstText({ servers: server.url, credsFile: tempDir().write('user.creds', creds) }),
  ).rejects.toThrow('NATS has no stream INGEST');
});
