import { readFileSync } from 'node:fs';
import { unescape as unescapePercent } from 'node:querystring';
import {
  type Authenticator,
  AuthorizationError,
  connect,
  credsAuthenticator,
  type NatsConnection,
  type NodeConnectionOptions,
  nkeyAuthenticator,
} from '@nats-io/transport-node';
import { badArgument, messageOf, PenstockError } from '../penstock-error.ts';
import type { NatsOptions } from './options.ts';

const CONNECT_TIMEOUT_MS = 10_000;
const RECONNECT_DELAY_MS = 250;
const PING_INTERVAL_MS = 10_000;

/** Fails at once if NATS is not there. Once connected, it reconnects for ever. */
export async function connectNats(options: NatsOptions): Promise<NatsConnection> {
  const urls = [options.servers ?? 'nats://127.0.0.1:4222'].flat().map(parseUrl);
  if (urls.length === 0) throw badArgument('"servers" is empty; give at least one NATS URL');
  const servers = urls.map((url: URL): string => url.host);
  const settings: NodeConnectionOptions = {
    servers,
    ...loginOf(options, urls),
    ...tlsOf(options, urls),
    name: 'penstock consumer',
    timeout: CONNECT_TIMEOUT_MS,
    maxReconnectAttempts: -1,
    reconnectTimeWait: RECONNECT_DELAY_MS,
    pingInterval: PING_INTERVAL_MS,
    noAsyncTraces: true,
  };
  try {
    return await connect(settings);
  } catch (error) {
    const where = `NATS at ${servers.join(', ')}`;
    if (error instanceof AuthorizationError) {
      const advice = 'give a valid user and password, token, creds file or NKey';
      throw new PenstockError('unauthorized', `${where} refused the login; ${advice}`, error);
    }
    const advice = 'check that it is running, and its address and TLS settings';
    throw new PenstockError('unreachable', `cannot reach ${where} (${messageOf(error)}); ${advice}`, error);
  }
}

/** The error quotes nothing, since the text may hold a password. */
function parseUrl(text: string): URL {
  const full = text.includes('://') ? text : `nats://${text}`;
  const url = URL.canParse(full) ? new URL(full) : undefined;
  if (url?.hostname && ['nats:', 'tls:'].includes(url.protocol) && url.pathname.length <= 1) return url;
  throw badArgument('a NATS URL is malformed; write it like nats://host:4222, and percent-encode a password');
}

function loginOf(options: NatsOptions, urls: readonly URL[]): NodeConnectionOptions {
  const { user, password, token, credsFile, nkeyFile } = options;
  if ([user, token, credsFile, nkeyFile].filter((way) => way !== undefined).length > 1) {
    throw badArgument('give one way to log in to NATS: a user, a token, a creds file or an NKey');
  }
  if ((user === undefined) !== (password === undefined)) {
    throw badArgument('a NATS user and password go together; give both');
  }
  if (user !== undefined) return { user, pass: password };
  if (token !== undefined) return { token };
  if (credsFile !== undefined)
    return { authenticator: fromFile(credsFile, 'a creds file', credsAuthenticator) };
  if (nkeyFile !== undefined) return { authenticator: fromFile(nkeyFile, 'an NKey seed', seedAuthenticator) };
  // The NATS client itself ignores a login in a URL.
  const url = urls.find((each: URL): boolean => each.username !== '');
  if (url === undefined) return {};
  const name = unescapePercent(url.username);
  return url.password === '' ? { token: name } : { user: name, pass: unescapePercent(url.password) };
}

function seedAuthenticator(bytes: Buffer): Authenticator {
  return nkeyAuthenticator(Buffer.from(/\bS[A-Z2-7]{57}\b/.exec(bytes.toString())?.[0] ?? 'none'));
}

function fromFile(file: string, what: string, create: (bytes: Buffer) => Authenticator): Authenticator {
  const authenticator = create(readNamedFile(file));
  try {
    authenticator('trial nonce');
  } catch {
    throw badArgument(`${file} is not ${what}`);
  }
  return authenticator;
}

function tlsOf({ tls }: NatsOptions, urls: readonly URL[]): NodeConnectionOptions {
  if (typeof tls !== 'object')
    return tls || urls.some((url: URL) => url.protocol === 'tls:') ? { tls: {} } : {};
  if ((tls.certFile === undefined) !== (tls.keyFile === undefined)) {
    throw badArgument('a client certificate and its key go together; give both');
  }
  const [ca, cert, key] = [tls.caFile, tls.certFile, tls.keyFile].map(
    (file: string | undefined) => file && readNamedFile(file).toString(),
  );
  return { tls: { ca, cert, key } };
}

function readNamedFile(file: string): Buffer {
  try {
    return readFileSync(file);
  } catch (error) {
    throw badArgument(`cannot read ${file}: ${messageOf(error)}`);
  }
}
