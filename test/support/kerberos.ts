// Users of the lab's realm, and classes that log in as them.
import { readFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { afterAll, beforeAll } from 'vitest';
import {
  installKeyutils,
  kdc,
  nodeAddresses,
  nodeNames,
  realm,
  removeKeyutils,
  startKerberosServer,
} from '../lab/index.ts';
import { create } from './api.ts';
import { sh } from './nodes.ts';
import { makeClass, unique, usingSecret } from './storage.ts';

/** Gives the nodes keyutils, and the file a server that takes only tickets. */
export function useKerberos() {
  const server = {};
  beforeAll(async () => {
    const [started] = await Promise.all([
      startKerberosServer(unique('k')),
      ...nodeNames.map(installKeyutils),
    ]);
    Object.assign(server, started);
  });
  afterAll(() => Promise.all(nodeNames.map(removeKeyutils)));
  return server;
}

/** `values` are for a Secret. Its tickets last `seconds`. */
export async function makeUser(server, kind = 'keytab', seconds = 36_000) {
  const [name, password] = [unique('user'), unique('Pa55 "$word')];
  await server.setUser(name, password);
  await kdc.admin('addprinc', '-pw', password, '-maxlife', `${seconds}s`, name);
  const values = {
    keytab: async () => ({ username: name, keytab: await kdc.newKeytab(name) }),
    password: async () => ({ username: `${name}@${realm}`, password }),
    cache: async () => ({
      krb5cc_1000: (await kdc.newCache(name, password, server.host)).toString('base64'),
    }),
  };
  return { name, password, values: await values[kind]() };
}

export const secretData = (values) =>
  Object.fromEntries(
    Object.entries(values).map(([key, value]) => [key, Buffer.from(value).toString('base64')]),
  );

export async function kerberosClass(server, user, parameters = {}, mountOptions = []) {
  const secret = await create({
    kind: 'Secret',
    apiVersion: 'v1',
    metadata: { name: unique('secret'), namespace: 'loopnas' },
    data: secretData(user.values),
  });
  const fields = { server, mountOptions: ['sec=krb5', ...mountOptions] };
  return { ...(await makeClass({ ...usingSecret(secret), ...parameters }, fields)), secret };
}

/** How often the KDC's log has that answer to the user's logins from a node, such as ISSUE or PREAUTH_FAILED. */
export async function countLogins(node, { name }, answer) {
  const log = await readFile(kdc.logFile, 'utf8');
  return log
    .split('\n')
    .filter((line) =>
      new RegExp(`AS_REQ .* ${nodeAddresses(node).address}: ${answer}: .*${name}@`).test(line),
    ).length;
}

/** The folders of the mounts that the node holds a key or tickets of the user for. */
export async function chrootsOf(node, { name }) {
  const found = await sh(node, 'grep -ls "^$1@" /run/loopnas-kerberos/mounts/*/login || true', name);
  return found.split('\n').filter(Boolean).map(dirname);
}
