// A mover's pod, and the Secret that holds its order and owns it.
import type { V1Container, V1Pod, V1PodSpec, V1Secret } from '@kubernetes/client-node';
import { Problem } from '../../base/errors.ts';
import { LOOPNAS, ownNamespace } from '../../base/names.ts';
import { parseQuantity } from '../../base/quantity.ts';
import { FILES_PATH } from '../../backup/tags.ts';
import type { KubeClient } from '../../kube/client.ts';
import { collections } from '../../kube/collections.ts';
import { listAll } from '../../kube/follow.ts';
import { answerSchema, FOREIGN_PATH, ORDER_FOLDER } from '../../mover/order.ts';
import { parseJson } from '../../volume/format/record.ts';

export const ORDER_TYPE = 'loopnas.mover/order';
const MEMORY_VARIABLE = 'LOOPNAS_MOVER_MEMORY';
const VIEWS = '/run/loopnas/views';
/** How long a mover's node may be out of touch before another mover takes its place. */
const UNREACHABLE_SECONDS = 30;
const START_LIMIT_MS = 900_000;

export async function listOwnPods(client: KubeClient): Promise<V1Pod[]> {
  const pods: V1Pod[] = [];
  await listAll(client, collections.podsIn(ownNamespace()), (pod) => pods.push(pod));
  return pods;
}

export function podNameOf({ metadata }: V1Secret): string {
  return `${metadata?.name}-${metadata?.uid?.slice(0, 5)}`;
}

export function hasEnded({ status }: V1Pod): boolean {
  return status?.phase === 'Succeeded' || status?.phase === 'Failed';
}

/** After a power cut, the runtime may forget that it had started a container. The kubelet then leaves the pod Pending for good. */
export function isStranded({ status }: V1Pod): boolean {
  const hasNoSandbox = status?.conditions?.some(
    (one) => one.type === 'PodReadyToStartContainers' && one.status === 'False',
  );
  return Boolean(status?.phase === 'Pending' && status.containerStatuses?.[0]?.containerID && hasNoSandbox);
}

/** A folder or a device of a mover's node. */
export interface HostVolume {
  path: string;
  type: 'Directory' | 'BlockDevice';
}

export function controllerIn(pods: V1Pod[]): { spec: V1PodSpec; container: V1Container } {
  const spec = runningAs('controller', pods)[0]?.spec;
  const container = spec?.containers.find(({ name }) => name === 'controller');
  if (spec && container) return { spec, container };
  throw new Problem(
    'busy',
    `no controller runs in the namespace ${ownNamespace()}, so no mover can be started`,
  );
}

/** It has the controller's image. It runs on the node that is asked for if that has a ready agent or its volume, and else beside the controller. */
export function buildPod(
  order: V1Secret,
  pods: V1Pod[],
  wanted: { nodeName?: string; hostVolume?: HostVolume; lockAs: string },
): V1Pod {
  const { spec: controller, container: model } = controllerIn(pods);
  const hasAgent = runningAs('agent', pods).some(({ spec }) => spec?.nodeName === wanted.nodeName);
  const { hostVolume } = wanted;
  const memory = model.env?.find(({ name }) => name === MEMORY_VARIABLE)?.value ?? '1Gi';
  const { name = '', uid = '', namespace } = order.metadata ?? {};
  const leaving = ['unreachable', 'not-ready'].map((state) => ({
    ...{ key: `node.kubernetes.io/${state}`, operator: 'Exists', effect: 'NoExecute' },
    tolerationSeconds: UNREACHABLE_SECONDS,
  }));
  const places = { order: ORDER_FOLDER, tmp: '/tmp', data: FILES_PATH, dev: '/dev', views: VIEWS };
  return {
    metadata: {
      name: podNameOf(order),
      namespace,
      labels: { 'app.kubernetes.io/name': LOOPNAS, 'app.kubernetes.io/component': 'mover' },
      // `kubectl drain` refuses a pod that has no controller.
      ownerReferences: [{ apiVersion: 'v1', kind: 'Secret', name, uid, controller: true }],
    },
    spec: {
      nodeName: hasAgent || hostVolume ? wanted.nodeName : controller.nodeName,
      restartPolicy: 'Never',
      automountServiceAccountToken: false,
      enableServiceLinks: false,
      hostNetwork: true,
      dnsPolicy: controller.dnsPolicy,
      imagePullSecrets: controller.imagePullSecrets,
      terminationGracePeriodSeconds: 15,
      tolerations: [...leaving, { operator: 'Exists' }],
      containers: [
        {
          name: 'mover',
          image: model.image,
          imagePullPolicy: model.imagePullPolicy,
          args: ['mover', `--lock-as=${wanted.lockAs}`],
          env: [
            { name: 'NODE_NAME', valueFrom: { fieldRef: { fieldPath: 'spec.nodeName' } } },
            { name: 'LOOPNAS_HOST_ROOT', value: '/host/proc/1/root' },
            // restic collects its garbage harder as it comes near this.
            { name: 'GOMEMLIMIT', value: String(Math.floor(parseQuantity(MEMORY_VARIABLE, memory) * 0.6)) },
          ],
          securityContext: { privileged: true, readOnlyRootFilesystem: true },
          // No scheduler has looked for room, and a kubelet would refuse a pod whose request does not fit.
          resources: { requests: { cpu: '0', memory: '0' }, limits: { memory } },
          volumeMounts: [
            ...Object.entries(places).map(([volume, mountPath]) => ({ name: volume, mountPath })),
            { name: 'proc', mountPath: '/host/proc', readOnly: true },
            ...(hostVolume ? [{ name: 'original', mountPath: FOREIGN_PATH, readOnly: true }] : []),
          ],
        },
      ],
      volumes: [
        { name: 'order', secret: { secretName: name, defaultMode: 0o400 } },
        { name: 'tmp', emptyDir: {} },
        { name: 'data', emptyDir: {} },
        { name: 'dev', hostPath: { path: '/dev' } },
        { name: 'proc', hostPath: { path: '/proc', type: 'Directory' } },
        { name: 'views', hostPath: { path: VIEWS, type: 'DirectoryOrCreate' } },
        ...(hostVolume ? [{ name: 'original', hostPath: hostVolume }] : []),
      ],
    },
  };
}

/** What has become of a mover. Undefined while it may still finish. */
export function outcomeOf(pod: V1Pod | undefined): { result: unknown } | Problem | undefined {
  if (!pod) return new Problem('busy', 'its mover was deleted');
  const { terminated, waiting } = pod.status?.containerStatuses?.[0]?.state ?? {};
  const where = `its mover on ${pod.spec?.nodeName}`;
  const answer = answerSchema.safeParse(parseJson(terminated?.message ?? '')).data;
  if (answer) return 'result' in answer ? answer : new Problem(answer.kind, answer.message);
  if (terminated?.reason === 'OOMKilled')
    return new Problem(
      'range',
      `${where} needed over ${pod.spec?.containers[0]?.resources?.limits?.memory} of memory: raise the chart's value mover.memory`,
    );
  if (terminated || hasEnded(pod))
    return new Problem(
      'busy',
      `${where} was killed (${pod.status?.message ?? `exit code ${terminated?.exitCode}`})`,
    );
  if (isStranded(pod)) return new Problem('busy', `${where} was lost when that node restarted`);
  if (
    pod.status?.phase === 'Pending' &&
    Date.now() - Number(pod.metadata?.creationTimestamp) > START_LIMIT_MS
  )
    return new Problem(
      'timeout',
      `${where} has not started: see \`kubectl -n ${pod.metadata?.namespace} get events\``,
    );
  if (pod.metadata?.deletionTimestamp)
    return new Problem('busy', `${where} was deleted, or that node has gone`);
  if (/^(ImagePullBackOff|ErrImageNeverPull|Create\w*Error)$/.test(waiting?.reason ?? ''))
    return new Problem('unsupported', `${where} cannot start: ${waiting?.message}`);
  return undefined;
}

export function endedAtMs(pod: V1Pod | undefined, order: V1Secret): number {
  const { finishedAt } = pod?.status?.containerStatuses?.[0]?.state?.terminated ?? {};
  return (finishedAt ?? order.metadata?.creationTimestamp)?.getTime() ?? 0;
}

export function runningAs(component: string, pods: V1Pod[]): V1Pod[] {
  return pods.filter(({ metadata: { labels = {}, deletionTimestamp } = {}, status }) => {
    const isLost = status?.conditions?.some((one) => one.type === 'Ready' && one.status !== 'True');
    const isOne =
      labels['app.kubernetes.io/name'] === LOOPNAS && labels['app.kubernetes.io/component'] === component;
    // A controller that is at work may not have been probed yet.
    return (
      isOne && status?.phase === 'Running' && !deletionTimestamp && (component === 'controller' || !isLost)
    );
  });
}
