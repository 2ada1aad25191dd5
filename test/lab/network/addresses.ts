// All from ranges set aside for documentation and benchmarks. The namespace has no route out.

export const nodeNames = ['node1', 'node2'] as const;
export type NodeName = (typeof nodeNames)[number];

/** The namespace's end of the network that the nodes, Samba and the cluster share. */
export const labAddress = '192.0.2.1';
export const labAddressV6 = 'fd00::1';

/** The namespace's end of the nodes' second link, which `cut` and `shapeLink` leave alone. */
export const managementAddress = '198.51.100.1';

export const serviceRange = '203.0.113.0/24';
/** The `kubernetes` Service's address. The API server listens right on it, so no kube-proxy runs. */
export const apiAddress = '203.0.113.1';

export const registryHost = `${labAddress}:5000`;

export interface HostAddresses {
  address: string;
  addressV6: string;
}

export interface NodeAddresses extends HostAddresses {
  managementAddress: string;
  podRange: string;
}

/** The addresses of the host with this number on the shared network. */
export function hostAddresses(hostNumber: number): HostAddresses {
  return { address: `192.0.2.${hostNumber}`, addressV6: `fd00::${hostNumber}` };
}

export const sambaHostNumber = 2;
export const sambaNames = ['nas', 'samba.storage.svc.cluster.local'];

export const realmDomain = 'lab.example';
export const kdcName = `kdc.${realmDomain}`;

/** For a container that a test plugs in. */
export const containerAddresses = hostAddresses(40);

export function nodeHostNumber(node: NodeName): number {
  return 11 + nodeNames.indexOf(node);
}

export function nodeAddresses(node: NodeName): NodeAddresses {
  const hostNumber = nodeHostNumber(node);
  return {
    ...hostAddresses(hostNumber),
    managementAddress: `198.51.100.${hostNumber}`,
    podRange: `198.18.${hostNumber}.0/24`,
  };
}
