import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import type {
  CoreV1Event,
  KubernetesObject,
  V1DeleteOptions,
  V1Lease,
  V1Namespace,
  V1PersistentVolume,
  V1PersistentVolumeClaim,
  V1Pod,
  V1Preconditions,
  V1Secret,
  V1StorageClass,
} from '@kubernetes/client-node';
import { Problem } from '../base/errors.ts';
import type { Reference } from '../base/reference.ts';
import type { Collection, Page } from './collections.ts';
import { type Call, type CallSettings, Connection } from './connection.ts';
import { hasStatus } from './errors.ts';
import {
  dataDownloadSchema,
  parseObject,
  SNAPSHOT_API,
  snapshotClassSchema,
  snapshotContentSchema,
  volumeSnapshotSchema,
  type VolumeSnapshot,
  type VolumeSnapshotClass,
  type VolumeSnapshotContent,
} from './snapshot-objects.ts';

/** A Reference, or an object's metadata. */
export interface Named {
  namespace?: string;
  name?: string;
}

const SERVICE_ACCOUNT_TOKEN = '/var/run/secrets/kubernetes.io/serviceaccount/token';
const PAGE_SIZE = 100;
const CONTENTS = { ...SNAPSHOT_API, plural: 'volumesnapshotcontents' };

/** Whether this process has been told of a cluster. The library would fall back on localhost. */
export function hasCluster(): boolean {
  return (
    Boolean(process.env.KUBECONFIG) ||
    [SERVICE_ACCOUNT_TOKEN, join(homedir(), '.kube', 'config')].some((path) => existsSync(path))
  );
}

/**
 * All that loopnas asks of the API server. A read gives undefined if there is no such object, and any other
 * refusal is an ApiError. A patch is a strategic merge, or a plain merge for a VolumeSnapshotContent.
 */
export class KubeClient {
  #connection: Promise<Connection> | undefined;

  constructor() {
    if (!hasCluster())
      throw new Problem(
        'missing',
        "no cluster is configured: run this in the controller's pod, or set KUBECONFIG",
      );
  }

  /** Loads the library and the kubeconfig. The library is large, so a command that asks nothing goes without. */
  connect(): Promise<Connection> {
    return (this.#connection ??= import('./connection.ts').then(({ Connection }) => new Connection()));
  }

  claim({ namespace = '', name = '' }: Named): Promise<V1PersistentVolumeClaim | undefined> {
    return this.#read(name, ({ core }, options) =>
      core.readNamespacedPersistentVolumeClaim({ namespace, name }, options),
    );
  }

  async createClaim(body: V1PersistentVolumeClaim, { isDryRun = false } = {}): Promise<void> {
    const request = { ...target(body.metadata ?? {}), body, dryRun: isDryRun ? 'All' : undefined };
    await this.#call(({ core }, options) => core.createNamespacedPersistentVolumeClaim(request, options));
  }

  async deleteClaim(claim: Named, preconditions: V1Preconditions): Promise<void> {
    await this.#call(({ core }, options) =>
      core.deleteNamespacedPersistentVolumeClaim({ ...target(claim), body: { preconditions } }, options),
    );
  }

  async patchClaim(claim: Named, body: object): Promise<void> {
    await this.#call(({ core }, options) =>
      core.patchNamespacedPersistentVolumeClaim({ ...target(claim), body }, options),
    );
  }

  async patchClaimStatus(claim: Named, body: object): Promise<void> {
    await this.#call(({ core }, options) =>
      core.patchNamespacedPersistentVolumeClaimStatus({ ...target(claim), body }, options),
    );
  }

  volume(name = ''): Promise<V1PersistentVolume | undefined> {
    return this.#read(name, ({ core }, options) => core.readPersistentVolume({ name }, options));
  }

  async createVolume(body: V1PersistentVolume): Promise<void> {
    await this.#call(({ core }, options) => core.createPersistentVolume({ body }, options));
  }

  async patchVolume(name: string | undefined, body: object): Promise<void> {
    await this.#call(({ core }, options) =>
      core.patchPersistentVolume({ name: required(name), body }, options),
    );
  }

  async deleteVolume(name: string | undefined, preconditions: V1Preconditions): Promise<void> {
    await this.#call(({ core }, options) =>
      core.deletePersistentVolume({ name: required(name), body: { preconditions } }, options),
    );
  }

  storageClass(name = ''): Promise<V1StorageClass | undefined> {
    return this.#read(name, ({ storage }, options) => storage.readStorageClass({ name }, options));
  }

  secret({ namespace = '', name = '' }: Named): Promise<V1Secret | undefined> {
    return this.#read(name, ({ core }, options) => core.readNamespacedSecret({ namespace, name }, options));
  }

  createSecret(body: V1Secret): Promise<V1Secret> {
    return this.#call(({ core }, options) =>
      core.createNamespacedSecret({ ...target(body.metadata ?? {}), body }, options),
    );
  }

  async replaceSecret(body: V1Secret): Promise<void> {
    await this.#call(({ core }, options) =>
      core.replaceNamespacedSecret({ ...target(body.metadata ?? {}), body }, options),
    );
  }

  async deleteSecret(secret: Named, preconditions: V1Preconditions): Promise<void> {
    await this.#call(({ core }, options) =>
      core.deleteNamespacedSecret({ ...target(secret), body: { preconditions } }, options),
    );
  }

  namespace(name = ''): Promise<V1Namespace | undefined> {
    return this.#read(name, ({ core }, options) => core.readNamespace({ name }, options));
  }

  pod({ namespace = '', name = '' }: Named): Promise<V1Pod | undefined> {
    return this.#read(name, ({ core }, options) => core.readNamespacedPod({ namespace, name }, options));
  }

  async createPod(body: V1Pod): Promise<void> {
    await this.#call(({ core }, options) =>
      core.createNamespacedPod({ ...target(body.metadata ?? {}), body }, options),
    );
  }

  /** It goes through the pod's kubelet, which may not answer. */
  async lastLogLine(pod: Named): Promise<string> {
    const line: unknown = await this.#call(
      ({ core }, options) => core.readNamespacedPodLog({ ...target(pod), tailLines: 1 }, options),
      { deadlineMs: 5000 },
    );
    return String(line);
  }

  async patchPodStatus(pod: Named, body: object): Promise<void> {
    await this.#call(({ core }, options) => core.patchNamespacedPodStatus({ ...target(pod), body }, options));
  }

  async deletePod(pod: Named, body: V1DeleteOptions): Promise<void> {
    await this.#call(({ core }, options) => core.deleteNamespacedPod({ ...target(pod), body }, options));
  }

  /** Adds an annotation and takes it away again, which has the StatefulSet's controller look at it. */
  async touchStatefulSet(set: Named): Promise<void> {
    const request = { group: 'apps', version: 'v1', plural: 'statefulsets', ...target(set) };
    for (const value of ['true', null]) {
      const body = { metadata: { annotations: { 'loopnas/claim-moved': value } } };
      await this.#call(({ custom }, options) =>
        custom.patchNamespacedCustomObject({ ...request, body }, options),
      );
    }
  }

  async createEvent(namespace: string, body: CoreV1Event): Promise<void> {
    await this.#call(({ core }, options) => core.createNamespacedEvent({ namespace, body }, options));
  }

  async patchEvent(event: Named, body: object): Promise<void> {
    await this.#call(({ core }, options) => core.patchNamespacedEvent({ ...target(event), body }, options));
  }

  lease({ namespace = '', name = '' }: Named): Promise<V1Lease | undefined> {
    return this.#read(name, ({ coordination }, options) =>
      coordination.readNamespacedLease({ namespace, name }, options),
    );
  }

  /** Replaces the version that `body` names, or with none makes the Lease. */
  writeLease(lease: Named, body: V1Lease): Promise<V1Lease> {
    return this.#call(({ coordination }, options) =>
      body.metadata?.resourceVersion
        ? coordination.replaceNamespacedLease({ ...target(lease), body }, options)
        : coordination.createNamespacedLease({ ...target(lease), body }, options),
    );
  }

  async volumeSnapshot({ namespace = '', name = '' }: Named): Promise<VolumeSnapshot | undefined> {
    const json = await this.#read<unknown>(name, ({ custom }, options) =>
      custom.getNamespacedCustomObject(
        { ...SNAPSHOT_API, plural: 'volumesnapshots', namespace, name },
        options,
      ),
    );
    return parseObject(volumeSnapshotSchema.optional(), `the VolumeSnapshot "${name}"`, json);
  }

  async snapshotClass(name = ''): Promise<VolumeSnapshotClass | undefined> {
    const json = await this.#read<unknown>(name, ({ custom }, options) =>
      custom.getClusterCustomObject({ ...SNAPSHOT_API, plural: 'volumesnapshotclasses', name }, options),
    );
    return parseObject(snapshotClassSchema.optional(), `the VolumeSnapshotClass "${name}"`, json);
  }

  async snapshotContent(name = ''): Promise<VolumeSnapshotContent | undefined> {
    const json = await this.#read<unknown>(name, ({ custom }, options) =>
      custom.getClusterCustomObject({ ...CONTENTS, name }, options),
    );
    return parseObject(snapshotContentSchema.optional(), `the VolumeSnapshotContent "${name}"`, json);
  }

  /** The claim that one of Velero's DataDownloads restores. */
  async dataDownloadTarget({ namespace = '', name = '' }: Named): Promise<Reference | undefined> {
    const json = await this.#read<unknown>(name, ({ custom }, options) =>
      custom.getNamespacedCustomObject(
        { group: 'velero.io', version: 'v2alpha1', plural: 'datadownloads', namespace, name },
        options,
      ),
    );
    const volume = parseObject(dataDownloadSchema.optional(), `the DataDownload "${name}"`, json)?.spec
      .targetVolume;
    return volume && { namespace: volume.namespace, name: volume.pvc };
  }

  async patchSnapshotContent(name: string | undefined, body: object): Promise<void> {
    await this.#call(
      ({ custom }, options) =>
        custom.patchClusterCustomObject({ ...CONTENTS, name: required(name), body }, options),
      { patch: 'merge' },
    );
  }

  async patchSnapshotContentStatus(name: string | undefined, body: object): Promise<void> {
    await this.#call(
      ({ custom }, options) =>
        custom.patchClusterCustomObjectStatus({ ...CONTENTS, name: required(name), body }, options),
      { patch: 'merge' },
    );
  }

  /** `next` is the `_continue` of the page before. */
  page<T extends KubernetesObject>({ list, fieldSelector }: Collection<T>, next?: string): Promise<Page<T>> {
    return this.#call((apis, options) =>
      list(apis, { limit: PAGE_SIZE, _continue: next, fieldSelector }, options),
    );
  }

  async #call<T>(call: Call<T>, settings?: CallSettings): Promise<T> {
    return (await this.connect()).call(call, settings);
  }

  /** With an empty name, the call would list the whole collection. */
  async #read<T>(name: string, call: Call<T>): Promise<T | undefined> {
    try {
      return name ? await this.#call(call) : undefined;
    } catch (error) {
      if (hasStatus(error, 404)) return undefined;
      throw error;
    }
  }
}

function target({ namespace, name }: Named): Required<Named> {
  return { namespace: required(namespace), name: required(name) };
}

/** With an empty name, a request would go to the whole collection. */
function required(name: string | undefined): string {
  if (name) return name;
  throw new Error('a request to the API server names no object');
}
