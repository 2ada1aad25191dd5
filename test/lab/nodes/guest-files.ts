import { readFile } from 'node:fs/promises';
import { stringify } from 'yaml';
import { identityPath } from '../artefacts/identity.ts';
import { lines, readTree } from '../host/files.ts';
import { pauseImage } from '../images/names.ts';
import { labAddress, nodeAddresses, nodeNames, registryHost, type NodeName } from '../network/addresses.ts';
import type { KubernetesSeries } from '../settings.ts';

const kubeletFlags: Record<KubernetesSeries, string> = {
  '1.20': '--container-runtime=remote --global-housekeeping-interval=10m',
  '1.34': '',
};

/** All that the lab lays over a node's Debian, by path: the folder `guest`, and what is made here. */
export async function guestFiles(kubernetes: KubernetesSeries): Promise<Record<string, string>> {
  const files: Record<string, string> = {
    ...(await readTree(`${import.meta.dirname}/guest`)),
    'etc/containerd/enforcing.toml': containerdConfig(true),
    'etc/containerd/permissive.toml': containerdConfig(false),
    'etc/hosts': lines('127.0.0.1 localhost', ...nodeNames.map((n) => `${nodeAddresses(n).address} ${n}`)),
    'etc/lab/kubelet.env': lines(`VERSION_FLAGS=${kubeletFlags[kubernetes]}`),
    'etc/resolv.conf': lines(`nameserver ${labAddress}`),
    'root/.ssh/authorized_keys': await readFile(identityPath('ssh.pub'), 'utf8'),
  };
  // The nodes share one disk image. Each finds its own folder by its host name.
  for (const node of nodeNames) {
    files[`etc/lab/${node}/links`] = linkCommands(node);
    files[`etc/lab/${node}/pods.conflist`] = podNetwork(node);
    files[`etc/lab/${node}/kubelet.yaml`] = kubeletConfig();
    files[`etc/lab/${node}/kubeconfig`] = await readFile(identityPath(`${node}.kubeconfig`), 'utf8');
  }
  return files;
}

function linkCommands(node: NodeName): string {
  const { address, addressV6, managementAddress } = nodeAddresses(node);
  return lines(
    `address replace ${address}/24 dev eth0`,
    `address replace ${addressV6}/64 dev eth0 nodad`,
    `address replace ${managementAddress}/24 dev eth1`,
    'link set eth0 up',
    'link set eth1 up',
    `route replace default via ${labAddress}`,
  );
}

function podNetwork(node: NodeName): string {
  const ipam = {
    type: 'host-local',
    subnet: nodeAddresses(node).podRange,
    routes: [{ dst: '0.0.0.0/0' }],
    // Leases go with the power, so crashes do not use up the range.
    dataDir: '/run/cni-leases',
  };
  return JSON.stringify({ cniVersion: '0.4.0', name: 'pods', plugins: [{ type: 'ptp', ipam }] });
}

function containerdConfig(hasSelinux: boolean): string {
  const cri = 'plugins."io.containerd.grpc.v1.cri"';
  return lines(
    'version = 2',
    `[${cri}]`,
    `sandbox_image = "${pauseImage}"`,
    `enable_selinux = ${hasSelinux}`,
    'stats_collect_period = 120',
    `[${cri}.cni]`,
    'bin_dir = "/opt/cni/bin"',
    `[${cri}.registry.mirrors."${registryHost}"]`,
    `endpoint = ["http://${registryHost}"]`,
  );
}

function kubeletConfig(): string {
  return stringify({
    apiVersion: 'kubelet.config.k8s.io/v1beta1',
    kind: 'KubeletConfiguration',
    // Only the lab's namespace can reach a kubelet.
    authentication: { anonymous: { enabled: true }, webhook: { enabled: false } },
    authorization: { mode: 'AlwaysAllow' },
    clusterDNS: [labAddress],
    clusterDomain: 'cluster.local',
    maxPods: 110,
    // Tests wait on these two, for resizes and for volume metrics.
    syncFrequency: '10s',
    volumeStatsAggPeriod: '10s',
    // The rest spares the emulated processor.
    cgroupsPerQOS: false,
    enforceNodeAllocatable: [],
    cpuCFSQuota: false,
    makeIPTablesUtilChains: false,
    evictionHard: { 'memory.available': '0%' },
    imageGCHighThresholdPercent: 100,
    runtimeRequestTimeout: '10m',
    kubeAPIQPS: 50,
    kubeAPIBurst: 100,
  });
}
