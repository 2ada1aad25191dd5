// Only a kubelet can mount another driver's volume, and only for a pod of the claim's namespace. A reader is such a
// pod. It has no privilege and does nothing. The mover beside it finds the volume in the kubelet's folder.
import type { V1PersistentVolume, V1PersistentVolumeClaim, V1Pod } from '@kubernetes/client-node';
import { Problem } from '../../base/errors.ts';
import { LOOPNAS } from '../../base/names.ts';
import { pause } from '../../base/time.ts';
import type { KubeClient, Named } from '../../kube/client.ts';
import { hasStatus } from '../../kube/errors.ts';
import type { Context } from '../context.ts';
import {
  controllerIn,
  hasEnded,
  isStranded,
  listOwnPods,
  runningAs,
  type HostVolume,
} from '../movers/pod.ts';
import { describePods, READER_PREFIX, usersOf } from './users.ts';

const POLL_MS = 500;
const NOBODY = 65534;

export interface Reading {
  key: string;
  claim: V1PersistentVolumeClaim;
  pv: V1PersistentVolume;
  /** The claim that the reader does not outlive. */
  owner: V1PersistentVolumeClaim;
  /** Where the volume's pod last ran, if that is known. */
  nodeName?: string;
  limitSeconds?: number;
}

export interface Reader {
  uid: string;
  nodeName: string;
  volume: HostVolume;
}

export async function startReader({ client, progress }: Context, reading: Reading): Promise<Reader> {
  const { key, claim, pv } = reading;
  const named = readerOf(claim.metadata, key);
  const own = await listOwnPods(client);
  const kubeletDir = runningAs('agent', own)[0]?.spec?.volumes?.find(({ name }) => name === 'kubelet')
    ?.hostPath?.path;
  if (!kubeletDir) throw new Problem('busy', 'no agent is ready');
  const isBlock = pv.spec?.volumeMode === 'Block';
  const below = pv.spec?.hostPath ? '' : folderInPod(pv);
  for (; ; await pause(POLL_MS, progress.signal)) {
    progress.signal.throwIfAborted();
    const pod = await client.pod(named).catch(explainRefusal);
    const users = await usersOf(client, claim);
    if (pod && isRunning(pod)) {
      const uid = pod.metadata?.uid ?? '';
      const path = pv.spec?.hostPath?.path ?? `${kubeletDir}/pods/${uid}/${below}`;
      return {
        uid,
        nodeName: pod.spec?.nodeName ?? '',
        volume: { path, type: isBlock ? 'BlockDevice' : 'Directory' },
      };
    }
    if (!pod && users.length > 0 && isForOnePod(claim)) {
      progress.report(`waiting for you to stop ${describePods(users)}, since the claim is ReadWriteOncePod`);
    } else if (!pod) {
      const nodeName = users[0]?.spec?.nodeName ?? reading.nodeName;
      if (!nodeName && pv.spec?.hostPath && !pv.spec.nodeAffinity && runningAs('agent', own).length > 1)
        throw new Problem(
          'missing',
          `the PV ${pv.metadata?.name} is a hostPath with no nodeAffinity, so nothing says which node has its files: start its pod first`,
        );
      await client.createPod(buildReader(named, { ...reading, nodeName }, own)).catch(explainRefusal);
    } else if (hasEnded(pod) || isStranded(pod) || isInTheWay(pod, claim, users)) {
      await dismissReader(client, claim.metadata, key);
    } else {
      progress.report(`waiting for the pod ${named.name} to mount the volume`);
    }
  }
}

/** Why the copy must start again, if it must. */
export async function findReaderFault(
  client: KubeClient,
  { key, claim }: Reading,
  { uid }: Reader,
): Promise<string | undefined> {
  const named = readerOf(claim.metadata, key);
  const pod = await client.pod(named);
  if (pod?.metadata?.uid !== uid || !isRunning(pod))
    return `the pod ${named.name}, which had the volume, has gone`;
  return isInTheWay(pod, claim, await usersOf(client, claim))
    ? 'a pod wants the volume on another node'
    : undefined;
}

export async function dismissReader(
  client: KubeClient,
  claim: Named | undefined,
  key: string,
): Promise<void> {
  await client.deletePod(readerOf(claim, key), {}).catch((error: unknown) => {
    // A controller that may not delete it could not make it either.
    if (!hasStatus(error, 403, 404)) throw error;
  });
}

export function isForOnePod({ spec }: V1PersistentVolumeClaim): boolean {
  return Boolean(spec?.accessModes?.includes('ReadWriteOncePod'));
}

function readerOf(claim: Named | undefined, key: string): Named {
  return { namespace: claim?.namespace, name: `${READER_PREFIX}${key}` };
}

function isRunning({ metadata, status }: V1Pod): boolean {
  return status?.phase === 'Running' && !metadata?.deletionTimestamp;
}

function isInTheWay({ spec }: V1Pod, claim: V1PersistentVolumeClaim, users: V1Pod[]): boolean {
  const isForOneNode = claim.spec?.accessModes?.every((mode) => mode.startsWith('ReadWriteOnce'));
  return (
    Boolean(isForOneNode && spec?.nodeName) && users.some((one) => one.spec?.nodeName !== spec?.nodeName)
  );
}

function folderInPod({ metadata, spec = {} }: V1PersistentVolume): string {
  const builtIn = (['csi', 'local', 'nfs', 'iscsi', 'fc', 'cephfs', 'rbd'] as const).find(
    (kind) => spec[kind],
  );
  const plugin = builtIn
    ? `kubernetes.io/${builtIn.replace('local', 'local-volume')}`
    : spec.flexVolume?.driver;
  if (!plugin)
    throw new Problem(
      'unsupported',
      `the PV ${metadata?.name} is of a type that loopnas cannot read: copy its files with a pod of your own`,
    );
  const folder = `${plugin.replaceAll('/', '~')}/${metadata?.name}`;
  return spec.volumeMode === 'Block'
    ? `volumeDevices/${folder}`
    : `volumes/${folder}${spec.csi ? '/mount' : ''}`;
}

function explainRefusal(error: unknown): never {
  if (!hasStatus(error, 403) || !error.message.includes('cannot')) throw error;
  throw new Problem(
    'denied',
    "another driver's volume is read through a pod: set the chart's value controller.replacePods to true",
  );
}

/** It meets the restricted Pod Security Standard. It has no fsGroup, since the kubelet would change the files for that. */
function buildReader(
  named: Named,
  { claim, pv, owner, nodeName, limitSeconds }: Reading,
  own: V1Pod[],
): V1Pod {
  const { image } = controllerIn(own).container;
  const amounts = { cpu: '50m', memory: '32Mi' };
  const { name = '', uid = '' } = owner.metadata ?? {};
  return {
    metadata: {
      ...named,
      labels: { 'app.kubernetes.io/name': LOOPNAS, 'app.kubernetes.io/component': 'reader' },
      ownerReferences: [{ apiVersion: 'v1', kind: 'PersistentVolumeClaim', name, uid, controller: true }],
    },
    spec: {
      nodeName,
      restartPolicy: 'Never',
      activeDeadlineSeconds: limitSeconds,
      automountServiceAccountToken: false,
      enableServiceLinks: false,
      terminationGracePeriodSeconds: 1,
      tolerations: nodeName ? [{ operator: 'Exists', effect: 'NoSchedule' }] : [],
      securityContext: { runAsNonRoot: true, runAsUser: NOBODY, seccompProfile: { type: 'RuntimeDefault' } },
      containers: [
        {
          name: 'reader',
          image,
          // The agent has brought it, and this namespace may have no login for the registry.
          imagePullPolicy: 'IfNotPresent',
          command: ['tini', '--', 'sleep', 'infinity'],
          securityContext: {
            ...{ allowPrivilegeEscalation: false, readOnlyRootFilesystem: true },
            capabilities: { drop: ['ALL'] },
          },
          resources: { requests: { cpu: '0', memory: '0' }, limits: amounts },
          ...(pv.spec?.volumeMode === 'Block'
            ? { volumeDevices: [{ name: 'volume', devicePath: '/dev/volume' }] }
            : { volumeMounts: [{ name: 'volume', mountPath: '/mnt', readOnly: true }] }),
        },
      ],
      volumes: [
        { name: 'volume', persistentVolumeClaim: { claimName: claim.metadata?.name ?? '', readOnly: true } },
      ],
    },
  };
}
