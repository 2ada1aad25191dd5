import { isDeepStrictEqual } from 'node:util';
import type {
  V1ObjectMeta,
  V1PersistentVolume,
  V1PersistentVolumeClaim,
  V1StorageClass,
} from '@kubernetes/client-node';
import { messageOf } from '../base/errors.ts';
import { LOOPNAS } from '../base/names.ts';
import { formatReference, referenceTo } from '../base/reference.ts';
import { mirror } from '../kube/follow.ts';
import type { ClassPolicies, Policies } from '../volume/settings/policies.ts';
import { refOf } from './bound-volume.ts';
import { claimPoliciesOf, findAnnotationFault, uidsOf } from './claim-policies.ts';
import { parseRules } from './classes.ts';
import type { Context, Services } from './context.ts';
import { boundClaimOf, classNameOf, PROVISIONED_BY } from './decide.ts';
import { perform } from './perform.ts';
import {
  optionsOf,
  readRecorded,
  readVolume,
  recordedAnnotations,
  type Recorded,
} from './persistent-volume.ts';
import type { Task } from './work-queue.ts';

/** A claim that is bound, and not being deleted. */
export interface BoundClaim extends Pick<V1ObjectMeta, 'namespace' | 'name' | 'uid'> {
  className: string;
  pvName: string;
  policies: Policies;
  /** Set if one of its annotations may be a mistyped policy. */
  annotationFault: string | undefined;
}

export interface ClaimWithClass {
  claim: BoundClaim;
  /** The class's present policies, or else those that the volume last had. */
  ofClass: ClassPolicies | undefined;
  /** What is wrong with the class, if it is there and faulty. */
  classFault: string | undefined;
}

interface KnownClass {
  name: string;
  policies?: ClassPolicies;
  fault?: string;
}

interface BoundPv extends Pick<V1ObjectMeta, 'name' | 'uid'> {
  claimUid: string;
  className: string | undefined;
  source: string | undefined;
  reclaimPolicy: string | undefined;
  recorded: Recorded | undefined;
}

/**
 * Follows what claims, classes and PVs say of each volume, and has its record on the share told whenever that
 * changes. The PV notes what the record has been told, so that a restart touches no share.
 */
export class Bindings {
  readonly #services: Services;
  readonly #file: (id: string, task: Task | undefined) => void;
  readonly #claims = new Map<string, BoundClaim>();
  readonly #pvs = new Map<string, BoundPv>();
  readonly #classes = new Map<string, KnownClass>();
  #classesByName = new Map<string, KnownClass>();
  /** The keys of these two maps are UIDs. */
  readonly #pvOfClaim = new Map<string, BoundPv>();
  readonly #claimOfPv = new Map<string, string>();

  /** These three are for the controller's watches. */
  readonly claims = mirror(this.#claims, describeClaim, (uid) => this.#review(uid));
  readonly volumes = mirror(this.#pvs, describePv, (uid) => this.#onPv(uid));
  readonly classes = mirror(this.#classes, describeClass, () => this.#onClass());

  constructor(services: Services, file: (id: string, task: Task | undefined) => void) {
    this.#services = services;
    this.#file = file;
  }

  all(): ClaimWithClass[] {
    return [...this.#claims.values()].map((claim) => ({
      claim,
      ofClass: this.#classPoliciesOf(claim),
      classFault: this.#classesByName.get(claim.className)?.fault,
    }));
  }

  #classPoliciesOf({ uid = '', className }: BoundClaim): ClassPolicies | undefined {
    const pv = this.#pvOfClaim.get(uid);
    // A claim that someone made again during its move names its old class.
    return this.#classesByName.get(pv?.className || className)?.policies ?? pv?.recorded?.policies.class;
  }

  #onClass(): void {
    this.#classesByName = new Map([...this.#classes.values()].map((known) => [known.name, known]));
    for (const uid of this.#claims.keys()) this.#review(uid);
  }

  #onPv(uid: string): void {
    const [pv, earlier] = [this.#pvs.get(uid), this.#claimOfPv.get(uid)];
    this.#claimOfPv.delete(uid);
    if (earlier) this.#pvOfClaim.delete(earlier);
    if (pv) this.#pvOfClaim.set(pv.claimUid, pv);
    if (pv) this.#claimOfPv.set(uid, pv.claimUid);
    for (const claimUid of new Set([earlier, pv?.claimUid])) if (claimUid) this.#review(claimUid);
  }

  #review(claimUid: string): void {
    const [claim, pv] = [this.#claims.get(claimUid), this.#pvOfClaim.get(claimUid)];
    const task = claim && pv?.name === claim.pvName ? this.#taskOf(claim, pv) : undefined;
    this.#file(`binding/${claimUid}`, task);
  }

  #taskOf(claim: BoundClaim, pv: BoundPv): Task | undefined {
    const { namespace = '', name = '', uid = '' } = claim;
    const policies = {
      ...claim.policies,
      class: this.#classPoliciesOf(claim),
      reclaimPolicy: pv.reclaimPolicy,
    };
    const revision = JSON.stringify({ claim: formatReference({ namespace, name }), claimUid: uid, policies });
    const wanted = JSON.parse(revision) as Recorded;
    if (isDeepStrictEqual(wanted, pv.recorded)) return undefined;
    const step = { perform: record, slow: 'Updating', failed: 'UpdateFailed' };
    const subject = { kind: 'PersistentVolume', metadata: { name: pv.name, uid: pv.uid } } as const;
    return {
      revision,
      volume: claim.pvName,
      group: `rebind ${pv.source}`,
      run: (signal) => perform(this.#services, 'rebind', step, { claim, wanted }, subject, signal),
    };
  }
}

async function record(
  { client, volumes, progress }: Context,
  { claim, wanted }: { claim: BoundClaim; wanted: Recorded },
): Promise<void> {
  const pv = await client.volume(claim.pvName);
  if (pv?.spec?.claimRef?.uid !== wanted.claimUid || boundClaimOf(pv) !== wanted.claim) return;
  const volume = readVolume(pv);
  let { policies } = wanted;
  if (volume) {
    const binding = {
      claim: referenceTo(claim),
      uids: await uidsOf(client, claim),
      storageClass: pv.spec.storageClassName || undefined,
      policies,
    };
    progress.report('mounting the share');
    policies = await volumes.bind(await refOf(client, volume), binding);
  }
  const metadata = { uid: pv.metadata?.uid, annotations: recordedAnnotations({ ...wanted, policies }) };
  await client.patchVolume(claim.pvName, { metadata });
}

function describeClaim(claim: V1PersistentVolumeClaim): BoundClaim | undefined {
  const { metadata = {}, spec, status } = claim;
  const { namespace, name, uid, deletionTimestamp } = metadata;
  if (!spec?.volumeName || status?.phase !== 'Bound' || deletionTimestamp) return undefined;
  return {
    ...{ namespace, name, uid, className: classNameOf(claim), pvName: spec.volumeName },
    policies: claimPoliciesOf(metadata),
    annotationFault: findAnnotationFault(metadata)?.message,
  };
}

function describePv(pv: V1PersistentVolume): BoundPv | undefined {
  const { metadata: { name, uid, annotations } = {}, spec, status } = pv;
  const claimUid = spec?.claimRef?.uid;
  if (annotations?.[PROVISIONED_BY] !== LOOPNAS || status?.phase !== 'Bound' || !claimUid) return undefined;
  return {
    ...{ name, uid, claimUid, className: spec.storageClassName, recorded: readRecorded(pv) },
    source: optionsOf(pv)?.source,
    reclaimPolicy: spec.persistentVolumeReclaimPolicy,
  };
}

function describeClass(storageClass: V1StorageClass): KnownClass | undefined {
  if (storageClass.provisioner !== LOOPNAS) return undefined;
  const name = storageClass.metadata?.name ?? '';
  try {
    return { name, policies: parseRules(storageClass).policies };
  } catch (error) {
    return { name, fault: messageOf(error) };
  }
}
