const segment = encodeURIComponent;
export const SNAPSHOT_GROUP = 'snapshot.storage.k8s.io';
const SNAPSHOT_API = `/apis/${SNAPSHOT_GROUP}/v1`;

/** Where the objects that loopnas uses are in the API. */
export const paths = {
  claims: '/api/v1/persistentvolumeclaims',
  claim: (namespace = '', name = ''): string =>
    `/api/v1/namespaces/${segment(namespace)}/persistentvolumeclaims/${segment(name)}`,
  volumes: '/api/v1/persistentvolumes',
  volume: (name = ''): string => `/api/v1/persistentvolumes/${segment(name)}`,
  classes: '/apis/storage.k8s.io/v1/storageclasses',
  class: (name: string): string => `/apis/storage.k8s.io/v1/storageclasses/${segment(name)}`,
  secret: (namespace: string, name: string): string =>
    `/api/v1/namespaces/${segment(namespace)}/secrets/${segment(name)}`,
  namespace: (name: string): string => `/api/v1/namespaces/${segment(name)}`,
  contentsDefinition: `/apis/apiextensions.k8s.io/v1/customresourcedefinitions?fieldSelector=${segment(`metadata.name=volumesnapshotcontents.${SNAPSHOT_GROUP}`)}`,
  contents: `${SNAPSHOT_API}/volumesnapshotcontents`,
  content: (name = ''): string => `${SNAPSHOT_API}/volumesnapshotcontents/${segment(name)}`,
  snapshot: (namespace = '', name = ''): string =>
    `${SNAPSHOT_API}/namespaces/${segment(namespace)}/volumesnapshots/${segment(name)}`,
  snapshotClass: (name: string): string => `${SNAPSHOT_API}/volumesnapshotclasses/${segment(name)}`,
  nodes: '/api/v1/nodes',
  pods: (namespace: string): string => `/api/v1/namespaces/${segment(namespace)}/pods`,
  podsOn: (nodeName: string): string => `/api/v1/pods?fieldSelector=${segment(`spec.nodeName=${nodeName}`)}`,
  pod: (namespace = '', name = ''): string =>
    `/api/v1/namespaces/${segment(namespace)}/pods/${segment(name)}`,
  events: (namespace: string): string => `/api/v1/namespaces/${segment(namespace)}/events`,
  leases: (namespace: string): string =>
    `/apis/coordination.k8s.io/v1/namespaces/${segment(namespace)}/leases`,
};
