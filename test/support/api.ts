// The API server as the cluster's admin. Starting kubectl for each poll would starve the nodes of CPU.
import { once } from 'node:events';
import { request } from 'node:http';
import { text } from 'node:stream/consumers';
import { runPath } from '../lab/host/paths.ts';
import { waitFor } from '../lab/index.ts';

const collections = {
  Namespace: '/api/v1/namespaces',
  PersistentVolume: '/api/v1/persistentvolumes',
  StorageClass: '/apis/storage.k8s.io/v1/storageclasses',
  Event: '/api/v1/namespaces/NS/events',
  PersistentVolumeClaim: '/api/v1/namespaces/NS/persistentvolumeclaims',
  Pod: '/api/v1/namespaces/NS/pods',
  Secret: '/api/v1/namespaces/NS/secrets',
  ResourceQuota: '/api/v1/namespaces/NS/resourcequotas',
  DaemonSet: '/apis/apps/v1/namespaces/NS/daemonsets',
  Deployment: '/apis/apps/v1/namespaces/NS/deployments',
  StatefulSet: '/apis/apps/v1/namespaces/NS/statefulsets',
  Job: '/apis/batch/v1/namespaces/NS/jobs',
  Lease: '/apis/coordination.k8s.io/v1/namespaces/NS/leases',
  CustomResourceDefinition: '/apis/apiextensions.k8s.io/v1/customresourcedefinitions',
  VolumeSnapshot: '/apis/snapshot.storage.k8s.io/v1/namespaces/NS/volumesnapshots',
  VolumeSnapshotClass: '/apis/snapshot.storage.k8s.io/v1/volumesnapshotclasses',
  VolumeSnapshotContent: '/apis/snapshot.storage.k8s.io/v1/volumesnapshotcontents',
};

export const API_SOCKET = runPath('api.sock');

export async function api(method, path, body?) {
  const merge = path.startsWith('/apis/snapshot.') ? 'merge' : 'strategic-merge';
  const type = method === 'PATCH' ? `application/${merge}-patch+json` : 'application/json';
  const payload = body ? JSON.stringify(body) : '';
  const call = request({
    socketPath: API_SOCKET,
    method,
    path,
    headers: { 'content-type': type, 'content-length': Buffer.byteLength(payload) },
  });
  call.end(payload);
  const [response] = await once(call, 'response');
  const answer = await text(response);
  if (response.statusCode === 404 && method !== 'POST') return undefined;
  if (response.statusCode >= 300) throw new Error(`${method} ${path}: ${response.statusCode} ${answer}`);
  return response.headers['content-type']?.includes('json') ? JSON.parse(answer) : answer;
}

const collectionOf = (kind, namespace = 'default') => collections[kind].replace('NS', namespace);
export const pathOf = ({ kind, metadata }) => `${collectionOf(kind, metadata.namespace)}/${metadata.name}`;

export const named = (kind, name, namespace?) => ({ kind, metadata: { name, namespace } });
export const create = (object) => api('POST', collectionOf(object.kind, object.metadata.namespace), object);
export const get = (object) => api('GET', pathOf(object));
export const patch = (object, change) => api('PATCH', pathOf(object), change);
export const remove = (object, options?) => api('DELETE', pathOf(object), options);

export async function list(kind, namespace?, query = '') {
  return (await api('GET', `${collectionOf(kind, namespace)}?${query}`)).items.map((item) => ({
    kind,
    ...item,
  }));
}

export function gone(object) {
  return waitFor(`${object.kind} ${object.metadata.name} to go`, async () => !(await get(object)));
}

export function eventsOf({ metadata }) {
  return list('Event', metadata.namespace, `fieldSelector=involvedObject.uid=${metadata.uid}`);
}

/** Waits for an event whose `reason: message` matches, and returns that text. */
export function eventOf(object, pattern: RegExp) {
  const find = async () => {
    const texts = (await eventsOf(object)).map(({ reason, message }) => `${reason}: ${message}`);
    const found = texts.find((candidate) => pattern.test(candidate));
    if (!found) throw new Error(`its events are ${JSON.stringify(texts)}`);
    return found;
  };
  return waitFor(`an event like ${pattern} on ${object.metadata.name}`, find);
}

/** Waits until `condition` holds for the object, and fails with the object's events. */
export function until(object, what, condition) {
  let polls = 0;
  const look = async () => {
    const current = await get(object);
    if (current && condition(current)) return current;
    if (current && ++polls % 8 === 0)
      why = JSON.stringify((await eventsOf(current)).map(({ message }) => message));
    throw new Error(why);
  };
  let why = 'no events';
  return waitFor(`${object.kind} ${object.metadata.name} ${what}`, look);
}
