import { existsSync } from 'node:fs';
import { execa } from 'execa';
import {
  apiAddress,
  labAddress,
  labAddressV6,
  managementAddress,
  nodeAddresses,
  nodeNames,
  type HostAddresses,
  type NodeName,
} from './addresses.ts';
import { inLab, namespaceFile, namespaceName } from './namespace.ts';

const dataBridge = 'br-data';
const managementBridge = 'br-mgmt';

export function tapNames(node: NodeName): { data: string; management: string } {
  return { data: `${node}-data`, management: `${node}-mgmt` };
}

/** Makes the namespace, which must not exist yet. Taps are persistent: a cut outlasts a reboot. */
export async function createNetwork(): Promise<void> {
  await execa('ip', ['netns', 'add', namespaceName]);
  await ip('link', 'set', 'lo', 'up');
  await addBridge(dataBridge, '02:00:00:00:00:01');
  await addAddresses({ address: labAddress, addressV6: labAddressV6 });
  await ip('address', 'add', `${apiAddress}/32`, 'dev', dataBridge);
  await addBridge(managementBridge, '02:00:00:00:01:01');
  await ip('address', 'add', `${managementAddress}/24`, 'dev', managementBridge);

  for (const node of nodeNames) {
    await addTap(tapNames(node).data, dataBridge);
    await addTap(tapNames(node).management, managementBridge);
    await ip('route', 'add', nodeAddresses(node).podRange, 'via', nodeAddresses(node).address);
  }
  // Pods on different nodes reach each other through us.
  await inLab(['sysctl', '--write', 'net.ipv4.ip_forward=1']);
}

export async function removeNetwork(): Promise<void> {
  if (existsSync(namespaceFile)) await execa('ip', ['netns', 'delete', namespaceName]);
}

export async function addAddresses({ address, addressV6 }: HostAddresses): Promise<void> {
  await ip('address', 'replace', `${address}/24`, 'dev', dataBridge);
  await ip('address', 'replace', `${addressV6}/64`, 'dev', dataBridge, 'nodad');
}

export async function removeAddresses({ address, addressV6 }: HostAddresses): Promise<void> {
  await ip('address', 'delete', `${address}/24`, 'dev', dataBridge);
  await ip('address', 'delete', `${addressV6}/64`, 'dev', dataBridge);
}

/** Joins the network namespace of a process, such as a container's, to the shared network. The link goes with it. */
export async function plugIn(pid: number, { address }: HostAddresses): Promise<void> {
  const name = `plug-${pid}`;
  await ip('link', 'add', name, 'type', 'veth', 'peer', 'name', 'eth0', 'netns', String(pid));
  await ip('link', 'set', name, 'master', dataBridge, 'up');
  await execa('nsenter', [`--target=${pid}`, '--net', 'ip', '-batch', '-'], {
    input: `address add ${address}/24 dev eth0\nlink set eth0 up\n`,
  });
}

/** Takes a node off the network. Its link stays up, so its packets vanish without a word. */
export async function cut(node: NodeName): Promise<void> {
  await ip('link', 'set', tapNames(node).data, 'nomaster');
}

export async function heal(node: NodeName): Promise<void> {
  await ip('link', 'set', tapNames(node).data, 'master', dataBridge);
}

export async function isCut(node: NodeName): Promise<boolean> {
  return !(await ip('link', 'show', tapNames(node).data)).includes(`master ${dataBridge}`);
}

/** Left to itself, a bridge borrows a port's MAC address, and changes it when that port is cut. */
async function addBridge(name: string, macAddress: string): Promise<void> {
  await ip('link', 'add', name, 'address', macAddress, 'up', 'type', 'bridge', 'mcast_snooping', '0');
}

async function addTap(name: string, bridge: string): Promise<void> {
  await ip('tuntap', 'add', name, 'mode', 'tap');
  await ip('link', 'set', name, 'master', bridge, 'up');
}

async function ip(...args: string[]): Promise<string> {
  return (await inLab(['ip', ...args])).stdout;
}
