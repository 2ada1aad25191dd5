// Users, pods and kills around the real controller steps, and what must stay true of the share.
import { closeSync, openSync, writeFileSync, writeSync } from 'node:fs';
import { unattended } from '../../../../src/base/time.ts';
import { volumeObjects } from '../../../../src/cli/support/objects.ts';
import { chooseVolumes } from '../../../../src/volume/restore.ts';
import { readCatalogue } from '../../../../src/volume/catalogue.ts';
import { Cluster } from './cluster.ts';
import { startController } from './controller.ts';
import { allFiles, localPath, makeFolder, server, SHARE, wholeShare } from './server.ts';

const pick = (list, index) => list[index % list.length];
const contains = (outer, inner) => !outer || `${inner}/`.startsWith(`${outer}/`);
const join = (...parts) => parts.join('/').split('/').filter(Boolean).join('/').toLowerCase();
const optionsOf = ({ spec }) => spec.csi.volumeAttributes;
const pathOf = (pv) => join(optionsOf(pv).source.slice(SHARE.length), optionsOf(pv).subDir ?? '');
const tokenIn = ({ head }) => /^data of (\S+);/.exec(head)?.[1];

/** The folder of each volume's data. A clone that no pod has written to yet is not its source. */
function findData() {
  const files = allFiles();
  const isRecorded = (name, at) =>
    files.some(
      (file) =>
        file.folder === at && file.name === 'volume.json' && file.head.includes(`"pvName": "${name}"`),
    );
  const data = files.filter(
    (file) => tokenIn(file) && (!file.name.endsWith('.img') || isRecorded(tokenIn(file), file.folder)),
  );
  return new Map(data.map((file) => [tokenIn(file), file.folder]));
}

export class World {
  /** By PV name, each volume that a pod has written to. */
  volumes = new Map();
  seen = { clones: 0, kept: 0, refusals: 0, kills: 0, archives: 0, rebindings: 0, restores: 0 };
  #changesLeft = Infinity;
  #count = 0;

  constructor(classes) {
    server.reset();
    server.beforeChange = () => {
      if (this.#changesLeft-- <= 0) throw new Error('killed');
    };
    this.classes = classes;
    this.#startCluster();
  }

  #startCluster() {
    this.cluster = new Cluster(server.beforeChange, `cluster${this.seen.restores}`);
    this.controller = startController(this.cluster, (...event) => this.#onEvent(...event));
    for (const [index, { folder, reclaimPolicy, ...parameters }] of this.classes.entries()) {
      this.cluster.add({
        kind: 'StorageClass',
        metadata: { name: `class-${index}` },
        provisioner: 'loopnas',
        reclaimPolicy,
        parameters: { ...parameters, source: `${SHARE}/${folder}`, volumePlugin: 'csi' },
      });
    }
  }

  #addClaim(namespace, name, spec) {
    const claims = this.cluster.all('PersistentVolumeClaim');
    if (claims.some(({ metadata }) => metadata.namespace === namespace && metadata.name === name))
      return undefined;
    const annotations = { 'volume.kubernetes.io/storage-provisioner': 'loopnas' };
    const metadata = { namespace, name, uid: `uid${++this.#count}`, annotations };
    return this.cluster.add({ kind: 'PersistentVolumeClaim', metadata, spec });
  }

  claim({ index, namespace, name }, dataSource?) {
    const isImage = pick(this.classes, index).volumeType === 'image';
    return this.#addClaim(namespace, name, {
      storageClassName: `class-${index % this.classes.length}`,
      accessModes: ['ReadWriteOnce'],
      volumeMode: isImage ? 'Block' : 'Filesystem',
      resources: { requests: { storage: '1Mi' } },
      dataSource,
    });
  }

  async clone({ index, name, changes }) {
    const isImage = ({ spec }) => spec.volumeName && spec.volumeMode === 'Block';
    const source = pick(this.cluster.all('PersistentVolumeClaim').filter(isImage), index);
    if (!source || source.metadata.deletionTimestamp) return;
    const dataSource = { kind: 'PersistentVolumeClaim', name: source.metadata.name };
    const clone = this.claim(
      { index: Number(source.spec.storageClassName.at(-1)), namespace: source.metadata.namespace, name },
      dataSource,
    );
    if (!clone) return;
    clone.expected = source.spec.volumeName;
    // Two changes are all that it takes to protect the source.
    await this.#run(clone, 2 + changes);
  }

  deleteClaim({ index }) {
    const claim = pick(this.cluster.all('PersistentVolumeClaim'), index);
    if (claim) claim.metadata.deletionTimestamp = 'now';
    this.cluster.reconcile();
  }

  writePv({ folder, name, index }) {
    const volumeAttributes = {
      source: `${SHARE}/${folder}`,
      volumeType: 'directory',
      ...(index % 2 && { subDir: name }),
    };
    const spec = { csi: { driver: 'loopnas', volumeHandle: 'by-hand', volumeAttributes } };
    this.cluster.add({ kind: 'PersistentVolume', metadata: { name: `by-hand-${++this.#count}` }, spec });
  }

  rebind({ index, namespace, name }) {
    const isKept = ({ status, spec }) =>
      status.phase === 'Released' && spec.persistentVolumeReclaimPolicy === 'Retain';
    const pv = pick(this.cluster.all('PersistentVolume').filter(isKept), index);
    const claim =
      pv &&
      this.#addClaim(namespace, name, {
        volumeName: pv.metadata.name,
        volumeMode: pv.spec.volumeMode,
        storageClassName: pv.spec.storageClassName,
      });
    if (!claim) return;
    pv.spec.claimRef = { namespace, name, uid: claim.metadata.uid };
    this.cluster.reconcile();
    this.seen.rebindings++;
    return this.#run(pv, Infinity);
  }

  /** One step of the controller, which is killed after so many changes. */
  work({ index, changes }) {
    const objects = [...this.cluster.objects.values()].filter((object) => this.controller.workFor(object));
    return objects.length > 0 && this.#run(pick(objects, index), changes);
  }

  /** Lets the controller work until all is done that can be. */
  async settle() {
    for (let round = 0; round < 4; round++)
      for (const object of [...this.cluster.objects.values()]) await this.#run(object, Infinity);
  }

  /** Loses the cluster, and checks that exactly the live volumes come back, under their present names. */
  async restore({ index }) {
    await this.settle();
    for (const claim of this.cluster.all('PersistentVolumeClaim'))
      if (!claim.spec.volumeName) claim.metadata.deletionTimestamp = 'now';
    this.cluster.reconcile();
    await this.settle();
    const found = await readCatalogue(wholeShare(), { progress: unattended, warn: () => undefined });
    const choose = (archived) => chooseVolumes(found, { nested: true, archived }, () => undefined);

    const live = [...this.volumes].filter(([, { state, claim }]) => claim && state === 'live');
    const isShared = (claim) => live.filter(([, other]) => other.claim === claim).length > 1;
    const expected = live.map(([name, { claim, path }]) => `${name} ${isShared(claim) ? '' : claim} ${path}`);
    const actual = choose(false).map(({ record: { pvName, claim }, path }) => {
      const name = isShared(this.volumes.get(pvName)?.claim) ? '' : `${claim.namespace}/${claim.name}`;
      return `${pvName} ${name} ${path.toLowerCase()}`;
    });
    if (actual.sort().join() !== expected.sort().join())
      throw new Error(`restore gave [${actual}], not [${expected}]`);

    this.seen.restores++;
    this.#startCluster();
    for (const volume of this.volumes.values()) if (!volume.claim) volume.state = 'deleted';
    for (const { record, source, subDir } of choose(index % 2 === 0)) {
      const [pv, { metadata, spec }] = JSON.parse(
        JSON.stringify(volumeObjects({ ...record, subDir }, source)),
      );
      pv.spec.claimRef.uid = this.#addClaim(metadata.namespace, metadata.name, spec).metadata.uid;
      if (index % 3 > 0) pv.spec.persistentVolumeReclaimPolicy = 'Delete';
      Object.assign(this.volumes.get(record.pvName), { state: 'live', path: pathOf(pv) });
      await this.#run(this.cluster.add(pv), Infinity);
      await this.#run(pv, Infinity);
    }
  }

  #onEvent(name, reason, message) {
    if (message.includes('another namespace')) this.seen.refusals++;
    if (reason !== 'StorageKept') return;
    this.seen.kept++;
    const volume = this.volumes.get(name);
    // This one is about the folder, after its image has gone as the PV asked.
    const isImageKept = !message.includes('holds files that loopnas did not make');
    if (volume?.isImage && isImageKept) volume.state = 'live';
  }

  async #run(object, changes) {
    this.observe();
    const volume = this.volumes.get(object.metadata.name);
    const isReclaimed =
      object.status.phase === 'Released' && object.spec.persistentVolumeReclaimPolicy === 'Delete';
    const ending = isReclaimed && { delete: 'deleted', archive: 'archived' }[optionsOf(object).onDelete];
    if (volume && ending && [...this.cluster.objects.values()].includes(object)) volume.state = ending;
    this.seen.archives += Number(ending === 'archived');
    this.#changesLeft = changes;
    await this.controller.workFor(object)?.();
    this.seen.kills += Number(this.#changesLeft < 0);
    this.#changesLeft = Infinity;
    this.observe();
  }

  /** Has a pod write to each new volume, and checks all data. */
  observe() {
    for (const pv of this.cluster.all('PersistentVolume')) {
      const { metadata, spec, status } = pv;
      if (!this.volumes.has(metadata.name)) this.#write(pv);
      const volume = this.volumes.get(metadata.name);
      if (!spec.claimRef || status.phase !== 'Bound') continue;
      volume.claim = `${spec.claimRef.namespace}/${spec.claimRef.name}`;
      volume.hasMoved ||= volume.namespace !== spec.claimRef.namespace;
    }
    const places = findData();
    for (const { expected, spec, metadata } of this.cluster.all('PersistentVolumeClaim')) {
      if (expected && !spec.volumeName && !metadata.deletionTimestamp && !places.has(expected))
        throw new Error(`${expected} was removed under a pending clone`);
    }
    for (const [name, volume] of this.volumes) {
      const isInPlace = places.get(name) === volume.path;
      if (volume.state === 'live' ? !isInPlace : volume.state === 'archived' && !places.has(name))
        throw new Error(`the data of ${name} in ${volume.path} was removed`);
      if (volume.state !== 'deleted') this.#checkExposure(name, volume, places.get(name));
    }
  }

  /** Another namespace may see a volume only where the classes would have it so whatever the claims' names. */
  #checkExposure(name, volume, place) {
    for (const [otherName, other] of this.volumes) {
      if (other.isImage || other.state !== 'live' || !other.anyPath || !contains(other.path, place)) continue;
      // A class's fixed folder is taken with the images that it has, and a PV by hand can go anywhere.
      const isFixed = other.anyPath === other.path;
      const isByAdmin =
        other.hasMoved ||
        volume.hasMoved ||
        (volume.order > other.order ? !volume.anyPath : isFixed && volume.isImage);
      const isOwn = other.namespace === volume.namespace;
      if (!isByAdmin && !isOwn && !contains(other.anyPath, volume.anyPath ?? volume.path))
        throw new Error(`the data of ${name} in ${place} is exposed to ${otherName} in ${other.path}`);
    }
  }

  #write(pv) {
    const { name } = pv.metadata;
    const { claimRef, storageClassName } = pv.spec;
    const { folder, subDir } = this.classes[storageClassName?.at(-1)] ?? {};
    const expand = (template) =>
      template.replace('${pvc.name}', name).replace('${pvc.namespace}', claimRef.namespace) || name;
    const isImage = optionsOf(pv).volumeType === 'image';
    const volume = {
      path: pathOf(pv),
      state: 'live',
      isImage,
      namespace: claimRef?.namespace,
      order: this.volumes.size,
    };
    this.volumes.set(name, {
      ...volume,
      anyPath: claimRef && join(folder, expand(subDir)),
      claim: claimRef && `${claimRef.namespace}/${claimRef.name}`,
    });

    const head = `data of ${name};`;
    if (!makeFolder(volume.path)) this.volumes.get(name).state = 'deleted';
    else if (!isImage) writeFileSync(localPath(`${volume.path}/${name}.txt`), head);
    else {
      const image = allFiles(volume.path).find(
        (file) => file.folder === volume.path && file.name.endsWith('.img'),
      );
      const { expected } =
        this.cluster.all('PersistentVolumeClaim').find(({ spec }) => spec.volumeName === name) ?? {};
      if (expected && tokenIn(image) !== expected)
        throw new Error(`the clone ${name} lacks the data of ${expected}`);
      this.seen.clones += Number(Boolean(expected));
      const fd = openSync(localPath(`${volume.path}/${image.name}`), 'r+');
      writeSync(fd, head);
      closeSync(fd);
    }
  }
}
