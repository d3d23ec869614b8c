#!/usr/bin/env node
// The installed command. It starts on whatever Node the host has, so this folder keeps to Node 20's language.
import { fileURLToPath } from 'node:url';
import { endWithLauncher, relay } from './relay.ts';
import { bundledNode, canRunOn, isAsNewAsBundled, missingRuntimeMessage } from './runtime.ts';

async function launch(): Promise<void> {
  const version = process.versions.node;
  const isRelayed = endWithLauncher();
  const node = isRelayed || isAsNewAsBundled(version) ? undefined : bundledNode();
  const args = [...process.execArgv, fileURLToPath(import.meta.url), ...process.argv.slice(2)];
  if (node !== undefined && (await relay(node, args))) return;
  if (canRunOn(version)) {
    await import('../main.ts');
  } else {
    process.stderr.write(`penstock: ${missingRuntimeMessage(version, node)}\n`);
    process.exitCode = 2;
  }
}

void launch();
