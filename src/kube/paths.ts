const segment = encodeURIComponent;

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
  nodes: '/api/v1/nodes',
  pods: (namespace: string): string => `/api/v1/namespaces/${segment(namespace)}/pods`,
  podsOn: (nodeName: string): string => `/api/v1/pods?fieldSelector=${segment(`spec.nodeName=${nodeName}`)}`,
  pod: (namespace = '', name = ''): string =>
    `/api/v1/namespaces/${segment(namespace)}/pods/${segment(name)}`,
  events: (namespace: string): string => `/api/v1/namespaces/${segment(namespace)}/events`,
  leases: (namespace: string): string =>
    `/apis/coordination.k8s.io/v1/namespaces/${segment(namespace)}/leases`,
};
