import { jetstreamManager } from '@nats-io/jetstream';
import { NatsServer } from './nats-server.ts';
import { freePort } from './ports.ts';
import { waitFor } from './wait-for.ts';

export interface NatsCluster extends AsyncDisposable {
  /** Named `n0`, `n1` and `n2`. */
  readonly servers: readonly NatsServer[];
  readonly urls: readonly string[];
  /** The server of that name, as a stream's `cluster.leader` gives it. */
  server(name: string): NatsServer;
}

/** Three JetStream servers. Resolves once they can place a stream with three replicas. */
export async function startNatsCluster({ config = '' }: { config?: string } = {}): Promise<NatsCluster> {
  const routePorts = await Promise.all([freePort(), freePort(), freePort()]);
  const routes = routePorts.map((port) => `"nats://127.0.0.1:${port}"`).join(', ');
  const servers: NatsServer[] = [];
  for (const [index, routePort] of routePorts.entries()) {
    const cluster = `cluster { name: test, listen: 127.0.0.1:${routePort}, routes: [${routes}] }`;
    servers.push(
      new NatsServer(await freePort(), { config: `server_name: n${index}\n${cluster}\n${config}` }),
    );
  }
  const server = (name: string): NatsServer => {
    const found = servers[Number(name.slice(1))];
    if (!found) throw new Error(`the cluster has no server ${name}`);
    return found;
  };
  await Promise.all(servers.map((each) => each.start()));
  await waitUntilFormed(server('n0'));
  return {
    servers,
    urls: servers.map((each) => each.url),
    server,
    async [Symbol.asyncDispose](): Promise<void> {
      await Promise.all(servers.map((each) => each[Symbol.asyncDispose]()));
    },
  };
}

async function waitUntilFormed(server: NatsServer): Promise<void> {
  const connection = await server.connect();
  const { streams } = await jetstreamManager(connection, { checkAPI: false, timeout: 1000 });
  const what = 'the cluster to elect a leader';
  await waitFor(() => streams.add({ name: 'PROBE', num_replicas: 3 }).catch(() => false), { what });
  await (await jetstreamManager(connection)).streams.delete('PROBE');
  await connection.close();
}
