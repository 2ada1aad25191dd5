// The API server and Kubernetes's own volume controller, as far as loopnas's controller meets them.
import { ApiError } from '../../../../src/kube/errors.ts';

const keyOf = (kind, { namespace = '', name }) => `${kind}/${namespace}/${name}`;

export class Cluster {
  objects = new Map();
  #beforeChange;
  #name;

  constructor(beforeChange, name = 'cluster') {
    this.#name = name;
    this.#beforeChange = beforeChange;
  }

  all = (kind) => [...this.objects.values()].filter((object) => object.kind === kind);

  claim = (claim) => this.#read('PersistentVolumeClaim', claim);
  volume = (name) => this.#read('PersistentVolume', { name });
  storageClass = (name) => this.#read('StorageClass', { name });
  namespace = async (name) => ({ metadata: { uid: `${this.#name}-${name}` } });
  // Only classes are ever listed.
  page = async () => ({ metadata: {}, items: structuredClone(this.all('StorageClass')) });
  secret = (secret) => this.#read('Secret', secret);

  patchClaim = (claim, patch) => this.#change('PersistentVolumeClaim', claim, patch);
  patchVolume = (name, patch) => this.#change('PersistentVolume', { name }, patch);
  deleteVolume = (name) => this.#change('PersistentVolume', { name }, {}, { deletes: true });

  deletePod = (pod) => this.#change('Pod', pod, {}, { deletes: true });

  async createVolume(pv) {
    this.#beforeChange();
    this.add(JSON.parse(JSON.stringify(pv)));
  }

  async #read(kind, named) {
    return structuredClone(this.objects.get(keyOf(kind, named)));
  }

  async #change(kind, named, body, { deletes = false } = {}) {
    this.#beforeChange();
    const metadata = this.objects.get(keyOf(kind, named))?.metadata;
    if (!metadata) throw new ApiError(404, 'not found');
    if (deletes) metadata.deletionTimestamp = 'now';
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
    const { name } = object.metadata;
    const key = keyOf(object.kind, object.metadata);
    if (this.objects.has(key)) throw new ApiError(409, 'exists');
    object.metadata = { uid: name, annotations: {}, finalizers: [], ...object.metadata };
    this.objects.set(key, Object.assign(object, { status: { phase: 'Pending' } }));
    this.reconcile();
    return object;
  }

  reconcile() {
    for (const [key, { metadata }] of this.objects)
      if (metadata.deletionTimestamp && metadata.finalizers.length === 0) this.objects.delete(key);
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
