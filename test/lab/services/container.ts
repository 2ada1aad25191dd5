// What a kubelet and containerd would make of our pods, as far as our manifests go.
import { z } from 'zod';
import { apiAddress, type NodeName } from '../network/addresses.ts';
import { imageRoot } from '../nodes/machine.ts';

const containerSchema = z.object({
  args: z.array(z.string()),
  env: z.array(
    z.object({
      name: z.string(),
      value: z.string().optional(),
      valueFrom: z
        .object({ fieldRef: z.object({ fieldPath: z.enum(['spec.nodeName', 'metadata.namespace']) }) })
        .optional(),
    }),
  ),
  securityContext: z.object({ privileged: z.literal(true), readOnlyRootFilesystem: z.boolean() }),
  volumeMounts: z.array(
    z.object({
      name: z.string(),
      mountPath: z.string(),
      readOnly: z.boolean().optional(),
      mountPropagation: z.literal('Bidirectional').optional(),
    }),
  ),
});

export const podSpecSchema = z.object({
  hostNetwork: z.literal(true),
  automountServiceAccountToken: z.boolean().default(true),
  containers: z.tuple([containerSchema]),
  volumes: z.array(z.object({ name: z.string(), hostPath: z.object({ path: z.string() }).optional() })),
});

export type PodSpec = z.infer<typeof podSpecSchema>;

/** Holds the bundle, the service account's files, and a folder for each service. */
export const servicesDir = '/var/lib/lab';

const capabilities =
  `AUDIT_CONTROL AUDIT_READ AUDIT_WRITE BLOCK_SUSPEND BPF CHECKPOINT_RESTORE CHOWN DAC_OVERRIDE
  DAC_READ_SEARCH FOWNER FSETID IPC_LOCK IPC_OWNER KILL LEASE LINUX_IMMUTABLE MAC_ADMIN MAC_OVERRIDE MKNOD
  NET_ADMIN NET_BIND_SERVICE NET_BROADCAST NET_RAW PERFMON SETFCAP SETGID SETPCAP SETUID SYS_ADMIN SYS_BOOT
  SYS_CHROOT SYS_MODULE SYS_NICE SYS_PACCT SYS_PTRACE SYS_RAWIO SYS_RESOURCE SYS_TIME SYS_TTY_CONFIG SYSLOG
  WAKE_ALARM`
    .split(/\s+/)
    .map((name) => `CAP_${name}`);

/** runc's config.json for a privileged pod of one container on the host's network. */
export function runcConfig(pod: PodSpec, node: NodeName): object {
  const [{ args, env, securityContext, volumeMounts }] = pod.containers;
  const fields = { 'spec.nodeName': node, 'metadata.namespace': 'loopnas' };
  const isShared = volumeMounts.some(({ mountPropagation }) => mountPropagation);
  return {
    ociVersion: '1.0.2',
    root: { path: imageRoot, readonly: securityContext.readOnlyRootFilesystem },
    process: {
      cwd: '/',
      user: { uid: 0, gid: 0 },
      args: ['tini', '--', 'loopnas', ...args],
      env: [
        'PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin',
        `KUBERNETES_SERVICE_HOST=${apiAddress}`,
        'KUBERNETES_SERVICE_PORT=443',
        ...env.map(
          ({ name, value, valueFrom }) =>
            `${name}=${valueFrom ? fields[valueFrom.fieldRef.fieldPath] : value}`,
        ),
      ],
      capabilities: { bounding: capabilities, effective: capabilities, permitted: capabilities },
    },
    mounts: mountsOf(pod),
    linux: {
      namespaces: [{ type: 'mount' }, { type: 'pid' }, { type: 'ipc' }],
      rootfsPropagation: isShared ? 'rshared' : undefined,
      resources: { devices: [{ allow: true, access: 'rwm' }] },
    },
  };
}

function mountsOf({
  containers: [{ volumeMounts }],
  volumes,
  automountServiceAccountToken,
}: PodSpec): object[] {
  const bind = (source: string, destination: string, ...options: string[]): object => ({
    type: 'bind',
    source,
    destination,
    options: ['rbind', ...options],
  });
  const fresh = (type: string, destination: string): object => ({ type, source: type, destination });
  return [
    fresh('proc', '/proc'),
    fresh('sysfs', '/sys'),
    bind(`${servicesDir}/dist`, '/opt/loopnas/dist', 'ro', 'rprivate'),
    ...['/etc/hosts', '/etc/resolv.conf'].map((file) => bind(file, file, 'ro', 'rprivate')),
    ...(automountServiceAccountToken
      ? [bind(`${servicesDir}/account`, '/var/run/secrets/kubernetes.io/serviceaccount', 'ro', 'rprivate')]
      : []),
    ...volumeMounts.map(({ name, mountPath, readOnly, mountPropagation }) => {
      // An emptyDir is a folder beside config.json.
      const source = volumes.find((volume) => volume.name === name)?.hostPath?.path ?? name;
      return bind(source, mountPath, readOnly ? 'ro' : 'rw', mountPropagation ? 'rshared' : 'rprivate');
    }),
  ];
}
