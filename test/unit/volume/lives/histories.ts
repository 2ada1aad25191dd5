// Claims of two names that come and go under one class, and what must stay true of their data and its history.
import { closeSync, openSync, readdirSync, rmSync, utimesSync, writeSync } from 'node:fs';
import { vi } from 'vitest';
import { unattended } from '../../../../src/base/time.ts';
import { volumeObjects } from '../../../../src/cli/support/objects.ts';
import { boundVolumeOf, refOf } from '../../../../src/controller/bound-volume.ts';
import { wishOf } from '../../../../src/controller/snapshots/schedules.ts';
import { chooseVolumes } from '../../../../src/volume/restore.ts';
import { readCatalogue } from '../../../../src/volume/catalogue.ts';
import { parseKeep } from '../../../../src/volume/settings/keep.ts';
import { Cluster } from './cluster.ts';
import { startController } from './controller.ts';
import { allFiles, interleave, localPath, server, SHARE, wholeShare } from './server.ts';

const DAY_MS = 86_400_000;
const KEEP = 'loopnas/snapshot-keep';
const tokenIn = ({ head }) => /^token \d+;/.exec(head)?.[0];
const pass = (ms) => vi.setSystemTime(Date.now() + ms);

export class World {
  /** Oldest first, each volume that has been bound, as the test knows it. */
  #volumes = [];
  seen = {
    takenBack: 0,
    copies: 0,
    setAside: 0,
    pruned: 0,
    expired: 0,
    rebuilt: 0,
    restored: 0,
    kills: 0,
    races: 0,
  };
  #changesLeft = Infinity;
  #count = 0;
  #generation = 0;

  constructor(storageClass) {
    server.reset();
    server.beforeChange = () => {
      if (this.#changesLeft-- <= 0) throw new Error('killed');
    };
    this.storageClass = { ...storageClass };
    this.#startCluster();
  }

  #startCluster() {
    this.cluster = new Cluster(server.beforeChange, `cluster${++this.#generation}`);
    this.controller = startController(this.cluster, (_, reason) => {
      this.seen.setAside += Number(reason === 'VolumeSetAside');
    });
    this.#applyClass();
  }

  #applyClass() {
    const { reclaimPolicy, ...parameters } = this.storageClass;
    this.cluster.objects.delete('StorageClass//nas');
    this.cluster.add({
      kind: 'StorageClass',
      metadata: { name: 'nas', uid: `class${++this.#count}` },
      provisioner: 'loopnas',
      reclaimPolicy,
      parameters: {
        ...parameters,
        source: SHARE,
        volumePlugin: 'csi',
        onExisting: 'reuse',
        snapshotSchedule: '@daily',
      },
    });
  }

  #claimCalled = (name) =>
    this.cluster.all('PersistentVolumeClaim').find(({ metadata }) => metadata.name === name);
  #boundAs = (name) => this.#volumes.find(({ claim }) => claim && claim === this.#claimCalled(name));
  #lastCalled = (name) => this.#volumes.findLast((volume) => volume.name === name);

  /** `source` is none, a clone of the other name, or the snapshot `s` of either. */
  claim({ name, source }) {
    if (this.#claimCalled(name)) return;
    const other = name === 'a' ? 'b' : 'a';
    const annotations = {
      'volume.kubernetes.io/storage-provisioner': 'loopnas',
      ...(source.endsWith('/s') && { 'loopnas/from-snapshot': source }),
    };
    const spec = {
      ...{ storageClassName: 'nas', accessModes: ['ReadWriteOnce'], volumeMode: 'Block' },
      resources: { requests: { storage: '1Mi' } },
      ...(source === 'clone' && { dataSource: { kind: 'PersistentVolumeClaim', name: other } }),
    };
    const metadata = { namespace: 'apps', name, uid: `uid${++this.#count}`, annotations };
    Object.assign(this.cluster.add({ kind: 'PersistentVolumeClaim', metadata, spec }), { source, other });
  }

  async deleteClaim({ name }) {
    const claim = this.#claimCalled(name);
    // A claim that is withdrawn halfway may leave either volume of its name the last, so it is first given its chance.
    if (claim && !claim.spec.volumeName) await this.settle();
    if (claim) claim.metadata.deletionTimestamp = 'now';
    this.cluster.reconcile();
  }

  /** Deletes a claim and makes it again, while the controller sees neither. */
  async replace(draw) {
    await this.settle();
    await this.deleteClaim(draw);
    this.claim(draw);
  }

  write({ name }) {
    const volume = this.#boundAs(name);
    // A pending clone would get either token.
    if (
      volume &&
      !this.cluster.all('PersistentVolumeClaim').some(({ spec }) => spec.dataSource && !spec.volumeName)
    )
      this.#write(volume);
  }

  async snapshot({ name }) {
    const volume = this.#boundAs(name);
    if (!volume || volume.manual) return;
    await this.controller.services.volumes.snapshot(
      await this.#refOf(volume),
      { name: 's', origin: 'manual' },
      unattended,
    );
    volume.manual = volume.token;
  }

  async changePolicy({ name, index }) {
    const keep = String(1 + (index % 3));
    const claim = this.#claimCalled(name);
    if (index < 4 && claim) claim.metadata.annotations[KEEP] = keep;
    else if (index < 8) {
      this.storageClass.snapshotKeep = keep;
      this.#applyClass();
    } else {
      await this.settle();
      this.cluster.objects.delete('StorageClass//nas');
      await this.days({ index: 2 });
      this.#applyClass();
    }
  }

  /** Each day pods write, the schedules run, and the trash is looked after. */
  async days({ index }) {
    await this.settle();
    const { volumes } = this.controller.services;
    for (let day = 0; day <= index % 3; day++) {
      pass(DAY_MS);
      for (const bound of this.controller.catchUp().all()) {
        this.write(bound.claim);
        await this.#runSchedule(this.#boundAs(bound.claim.name), wishOf(bound));
      }
      await volumes.trashKeeper.round();
      this.observe();
    }
  }

  async #runSchedule(volume, wish) {
    if (!wish) throw new Error(`the schedule of ${volume.name} has stopped`);
    const schedule = { expression: wish.schedule, keep: parseKeep('keep', wish.keep ?? 'all') };
    let isAnnounced = false;
    const turn = { schedule, state: {}, onShrinking: async () => void (isAnnounced = true) };
    const { made } = await this.controller.services.volumes.serveSchedule(
      await this.#refOf(volume),
      turn,
      unattended,
    );
    if (made) volume.scheduled.push(volume.token);
    const keep = Number(volume.keep ?? this.storageClass.snapshotKeep);
    const pruned = volume.scheduled.splice(0, volume.scheduled.length - keep).length;
    if (pruned > 1 && !isAnnounced) throw new Error(`${pruned} snapshots were pruned with no event`);
    this.seen.pruned += Number(pruned > 0);
  }

  /** One step of the controller, which is killed after so many changes. */
  async work({ index, changes }) {
    const all = this.#allWork();
    this.#changesLeft = changes;
    await all[index % all.length]?.();
    this.seen.kills += Number(this.#changesLeft < 0);
    this.#changesLeft = Infinity;
  }

  async race({ picks }) {
    const all = this.#allWork();
    this.seen.races += Number(all.length > 1);
    await interleave(all, picks);
  }

  /** Lets the controller do all that it can, and checks that nothing waits without a cause. */
  async settle() {
    for (let round = 0; round < 6 && this.#allWork().length > 0; round++) {
      for (const object of [...this.cluster.objects.values()]) {
        await this.controller.workFor(object)?.();
        this.observe();
      }
    }
    if (this.cluster.all('StorageClass').length === 0) return;
    for (const { metadata, spec, source, other } of this.cluster.all('PersistentVolumeClaim')) {
      const canBeServed = source === 'none' || (source === 'clone' && this.#boundAs(other));
      if (canBeServed && !spec.volumeName) throw new Error(`the claim ${metadata.name} hangs`);
    }
    for (const { metadata, spec, status } of this.cluster.all('PersistentVolume'))
      if (status.phase === 'Released' && spec.persistentVolumeReclaimPolicy === 'Delete')
        throw new Error(`the PV ${metadata.name} hangs`);
  }

  /** The claims come back from Git, or from what `restore` prints. */
  async loseCluster({ index }) {
    await this.settle();
    const lost = this.cluster.all('PersistentVolumeClaim').filter(({ spec }) => spec.volumeName);
    for (const claim of this.cluster.all('PersistentVolumeClaim'))
      if (!lost.includes(claim)) await this.deleteClaim(claim.metadata);
    await this.settle();
    this.#startCluster();
    for (const volume of this.#volumes) volume.claim = undefined;
    if (index % 2) {
      for (const { metadata, source } of lost) {
        this.claim({ name: metadata.name, source });
        if (metadata.annotations[KEEP])
          this.#claimCalled(metadata.name).metadata.annotations[KEEP] = metadata.annotations[KEEP];
      }
      this.seen.rebuilt++;
      return this.settle();
    }
    const quiet = { progress: unattended, warn: () => undefined };
    const chosen = chooseVolumes(await readCatalogue(wholeShare(), quiet), {}, quiet.warn);
    for (const {
      metadata: { name, annotations: had },
      source,
    } of lost) {
      const { record, source: where, subDir } = chosen.find((found) => found.record.claim.name === name);
      const [pv, claim] = JSON.parse(JSON.stringify(volumeObjects({ ...record, subDir }, where)));
      if (claim.metadata.annotations?.[KEEP] !== had[KEEP])
        throw new Error(`restore lost the policy of ${name}`);
      claim.metadata.uid = pv.spec.claimRef.uid = `uid${++this.#count}`;
      this.#lastCalled(name).claim = Object.assign(this.cluster.add(claim), { source });
      this.#lastCalled(name).generation = this.#generation;
      this.cluster.add(pv);
      this.seen.restored++;
    }
    await this.settle();
  }

  #allWork = () =>
    [...this.cluster.objects.values()].flatMap((object) => this.controller.workFor(object) ?? []);

  async #refOf({ claim }) {
    return refOf(this.cluster, await boundVolumeOf(this.cluster, claim));
  }

  #imageOf(claim) {
    const pv = this.cluster
      .all('PersistentVolume')
      .find(({ metadata }) => metadata.name === claim.spec.volumeName);
    const folder = localPath(pv.spec.csi.volumeAttributes.subDir);
    // A node's first mount takes the image from a controller that was killed while it held that.
    for (const name of readdirSync(folder).filter((file) => file.endsWith('.lock')))
      rmSync(`${folder}/${name}`);
    return allFiles(pv.spec.csi.volumeAttributes.subDir).find(({ name }) => name.endsWith('.img'));
  }

  #write(volume) {
    const { folder, name } = this.#imageOf(volume.claim);
    const fd = openSync(localPath(`${folder}/${name}`), 'r+');
    writeSync(fd, (volume.token = `token ${++this.#count};`));
    closeSync(fd);
    utimesSync(localPath(`${folder}/${name}`), this.#count, this.#count);
  }

  /** Checks what each newly bound claim got, has its pod write, and checks that all data is still there. */
  observe() {
    pass(1000);
    for (const claim of this.cluster.all('PersistentVolumeClaim'))
      if (claim.spec.volumeName && !this.#volumes.some((volume) => volume.claim === claim))
        this.#welcome(claim);
    const files = allFiles().filter(({ name }) => name.endsWith('.img'));
    const isIn = (token, isSnapshot) =>
      files.some(
        (file) => tokenIn(file) === token && file.folder.includes('.loopnas-snapshots') === isSnapshot,
      );
    for (const volume of this.#volumes) {
      const { claim, name, token, manual, scheduled } = volume;
      if (claim && claim === this.#claimCalled(name)) {
        volume.keep = claim.metadata.annotations[KEEP];
        volume.mayGoAtMs = Infinity;
        volume.pv = this.cluster
          .all('PersistentVolume')
          .find(({ metadata }) => metadata.name === claim.spec.volumeName);
      } else if (claim && volume.mayGoAtMs === Infinity && this.#isDeleted(volume))
        volume.mayGoAtMs =
          Date.now() + (this.storageClass.keepDeleted === 'off' ? -1000 : 2 * DAY_MS - 60_000);
      for (const kept of [manual, ...scheduled].filter(Boolean))
        if (!isIn(kept, true)) throw new Error(`a snapshot of ${name} with ${kept} was lost`);
      if (volume.isErased || isIn(token, false)) continue;
      if (Date.now() < volume.mayGoAtMs) throw new Error(`the data of ${name} with ${token} was lost`);
      volume.isErased = true;
      this.seen.expired++;
    }
  }

  #isDeleted = ({ pv }) =>
    pv.spec.persistentVolumeReclaimPolicy === 'Delete' && this.storageClass.onDelete === 'delete';

  #welcome(claim) {
    const {
      metadata: { name },
      source,
      other,
    } = claim;
    const got = tokenIn(this.#imageOf(claim));
    const last = this.#lastCalled(name);
    const isLeft =
      last &&
      allFiles().some((file) => tokenIn(file) === last.token && !file.folder.includes('.loopnas-snapshots'));
    const isRebuilt = last?.generation !== this.#generation && last?.source === source;
    const takesBack = isLeft && (source === 'none' || isRebuilt);
    const original =
      source === 'clone'
        ? this.#boundAs(other)
        : (this.#boundAs(source[0]) ?? this.#lastWithTrace(source[0]));
    const named =
      { none: undefined, clone: original?.token }[source] ??
      (source.endsWith('/s') ? (original?.manual ?? original?.seed) : undefined);
    const expected = takesBack ? last.token : named;
    if (got !== expected) throw new Error(`the claim ${name} from ${source} got ${got}, and not ${expected}`);

    const volume = takesBack
      ? last
      : { name, source, scheduled: [], seed: source.endsWith('/s') ? got : undefined };
    if (!takesBack) this.#volumes.push(volume);
    // One that makes way for another goes to the trash, unless its policy retains it.
    if (!takesBack && isLeft && this.#isDeleted(last))
      last.mayGoAtMs = Math.min(last.mayGoAtMs, Date.now() + 2 * DAY_MS - 60_000);
    Object.assign(volume, { claim, generation: this.#generation, isErased: false });
    this.seen.takenBack += Number(Boolean(takesBack));
    this.seen.copies += Number(!takesBack && source !== 'none');
    this.#write(volume);
  }

  #lastWithTrace = (name) =>
    this.#volumes.findLast(
      (one) => one.name === name && (!one.isErased || one.manual || one.scheduled.length > 0),
    );
}
