// The API server and Kubernetes's own volume controller, as far as loopnas's controller meets them.
import { ApiError } from '../../../../src/kube/client.ts';
import { paths } from '../../../../src/kube/paths.ts';

export class Cluster {
  objects = new Map();
  #beforeChange;

  constructor(beforeChange) {
    this.#beforeChange = beforeChange;
  }

  all = (kind) => [...this.objects.values()].filter((object) => object.kind === kind);

  get = async (path) => structuredClone(this.objects.get(path));

  async request(method, path, body) {
    this.#beforeChange();
    if (method === 'POST') return this.add(JSON.parse(JSON.stringify(body)));
    const metadata = this.objects.get(path)?.metadata;
    if (!metadata) throw new ApiError(404, 'not found');
    if (method === 'DELETE') metadata.deletionTimestamp = 'now';
    const {
      finalizers = [],
      annotations,
      '$deleteFromPrimitiveList/finalizers': dropped = [],
    } = body.metadata ?? {};
    if (finalizers.length > 0 && metadata.deletionTimestamp) throw new ApiError(422, 'no new finalizers');
    metadata.finalizers = [...new Set([...metadata.finalizers, ...finalizers])].filter(
      (name) => !dropped.includes(name),
    );
    Object.assign(metadata.annotations, annotations);
    this.reconcile();
  }

  add(object) {
    const { namespace, name } = object.metadata;
    const path = {
      PersistentVolume: paths.volume(name),
      PersistentVolumeClaim: paths.claim(namespace, name),
      StorageClass: paths.class(name),
    }[object.kind];
    if (this.objects.has(path)) throw new ApiError(409, 'exists');
    object.metadata = { uid: name, annotations: {}, finalizers: [], ...object.metadata };
    this.objects.set(path, Object.assign(object, { status: { phase: 'Pending' } }));
    this.reconcile();
    return object;
  }

  reconcile() {
    for (const [path, { metadata }] of this.objects)
      if (metadata.deletionTimestamp && metadata.finalizers.length === 0) this.objects.delete(path);
    for (const pv of this.all('PersistentVolume').filter(({ spec }) => spec.claimRef?.uid)) {
      const claim = this.all('PersistentVolumeClaim').find(
        ({ metadata }) => metadata.uid === pv.spec.claimRef.uid,
      );
      pv.status.phase = claim ? 'Bound' : 'Released';
      if (!claim) continue;
      claim.spec.volumeName = pv.metadata.name;
      claim.status.phase = 'Bound';
    }
  }
}
