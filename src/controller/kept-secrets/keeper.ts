import type { V1Secret } from '@kubernetes/client-node';
import { messageOf } from '../../base/errors.ts';
import { warnOnce } from '../../base/log.ts';
import { ownNamespace } from '../../base/names.ts';
import { formatReference, type Reference, referenceTo } from '../../base/reference.ts';
import { pause } from '../../base/time.ts';
import { collections } from '../../kube/collections.ts';
import type { Subject } from '../../kube/events.ts';
import { allOf, follow, type Follower, mirror } from '../../kube/follow.ts';
import type { Context, Services } from '../context.ts';
import { perform } from '../perform.ts';
import type { Task } from '../work-queue.ts';
import { ensureSealKey, REVISION, versionOf, writeKeptSecret } from './store.ts';
import { originalsOf, revisionOf, sealKeySecret, type Wish, wishOfContent, wishOfVolume } from './wish.ts';

/** Outside its own namespace the controller may get a Secret by its name, and not watch it. So it asks for each in turn. */
const POLL = { roundMs: 5000, gapMs: 100 };

/** Keeps each kept Secret in step with its owner and with the Secrets that it is made from. */
export class KeptSecrets {
  readonly #services: Services;
  readonly #file: (id: string, task: Task | undefined) => void;
  readonly #ofVolumes = new Map<string, Wish>();
  readonly #ofContents = new Map<string, Wish>();
  /** The revision of each kept Secret, by its owner's UID. */
  readonly #written = new Map<string, { uid: string; revision: string }>();
  /** The `namespace/name` of each other Secret in the controller's namespace, by its UID. */
  readonly #ownNames = new Map<string, string>();
  /** The version of each original, by `namespace/name`. */
  readonly #versions = new Map<string, string>();
  #hasListed = false;

  /** These two are for the controller's watches. */
  readonly volumes = mirror(this.#ofVolumes, wishOfVolume, (uid) => this.#review(uid));
  readonly contents = mirror(this.#ofContents, wishOfContent, (uid) => this.#review(uid));

  constructor(services: Services, file: (id: string, task: Task | undefined) => void) {
    this.#services = services;
    this.#file = file;
  }

  async run(alsoTell: Follower<V1Secret>, signal: AbortSignal): Promise<void> {
    const follower: Follower<V1Secret> = {
      seen: (secret) => this.#onSecret(secret),
      gone: (uid) => this.#forget((other) => other === uid),
      listed: (uids) => {
        this.#forget((uid) => !uids.has(uid));
        this.#hasListed = true;
        this.#reviewAll();
      },
    };
    await Promise.all([
      follow(this.#services.client, collections.secretsIn(ownNamespace()), allOf(follower, alsoTell), signal),
      this.#poll(signal),
    ]);
  }

  #onSecret(secret: V1Secret): void {
    const { uid = '', annotations, ownerReferences } = secret.metadata ?? {};
    const [ownerUid, revision] = [ownerReferences?.[0]?.uid, annotations?.[REVISION]];
    if (ownerUid && revision) {
      this.#written.set(ownerUid, { uid, revision });
      return this.#review(ownerUid);
    }
    const name = formatReference(referenceTo(secret.metadata));
    // A listing shows a Secret that was replaced before it says that the old one has gone.
    for (const [other, itsName] of this.#ownNames) if (itsName === name) this.#ownNames.delete(other);
    this.#ownNames.set(uid, name);
    this.#note(name, secret);
  }

  #forget(isGone: (uid: string) => boolean): void {
    for (const [ownerUid, { uid }] of this.#written)
      if (isGone(uid) && this.#written.delete(ownerUid)) this.#review(ownerUid);
    for (const [uid, name] of this.#ownNames)
      if (isGone(uid) && this.#ownNames.delete(uid)) this.#note(name, undefined);
  }

  async #poll(signal: AbortSignal): Promise<void> {
    const { client } = this.#services;
    const warn = (error: unknown): void =>
      warnOnce(`could not keep the sealed Secrets in step: ${messageOf(error)}`);
    while (!signal.aborted) {
      // The agents wait for the key, so it is made before any volume needs it.
      if (this.#versionOf(sealKeySecret()) === versionOf(undefined)) await ensureSealKey(client).catch(warn);
      const all = [...this.#ofVolumes.values(), ...this.#ofContents.values()].flatMap(originalsOf);
      const others = new Map(
        all.filter(({ namespace }) => namespace !== ownNamespace()).map((one) => [formatReference(one), one]),
      );
      for (const name of this.#versions.keys())
        if (!others.has(name) && !name.startsWith(`${ownNamespace()}/`)) this.#versions.delete(name);
      for (const [name, reference] of others) {
        if (signal.aborted) return;
        await client.secret(reference).then((secret) => this.#note(name, secret), warn);
        await pause(POLL.gapMs, signal);
      }
      await pause(POLL.roundMs, signal);
    }
  }

  /** Undefined until it has been looked at. */
  #versionOf(original: Reference): string | undefined {
    const ifUnseen = original.namespace === ownNamespace() ? versionOf(undefined) : undefined;
    return this.#versions.get(formatReference(original)) ?? ifUnseen;
  }

  #note(name: string, secret: V1Secret | undefined): void {
    if (this.#versions.get(name) === versionOf(secret)) return;
    this.#versions.set(name, versionOf(secret));
    this.#reviewAll();
  }

  #reviewAll(): void {
    for (const uid of [...this.#ofVolumes.keys(), ...this.#ofContents.keys()]) this.#review(uid);
  }

  #review(uid: string): void {
    const wish = this.#ofVolumes.get(uid) ?? this.#ofContents.get(uid);
    this.#file(`secret/${uid}`, wish && this.#hasListed ? this.#taskOf(wish) : undefined);
  }

  #taskOf(wish: Wish): Task | undefined {
    const { kind, name, uid } = wish.owner;
    const written = this.#written.get(uid);
    const versionNow = (original: Reference): string | undefined => this.#versionOf(original);
    const revision = revisionOf(wish, versionNow);
    // After a restart, what was written stands until its originals have been looked at.
    if (written && (written.revision === revision || !originalsOf(wish).every(versionNow))) return undefined;
    const write = ({ client }: Context): Promise<void> => writeKeptSecret(client, wish);
    const step = { perform: write, slow: 'Updating', failed: 'UpdateFailed' };
    const subject = { kind, metadata: { name, uid } } as Subject;
    return {
      revision,
      volume: `secret/${uid}`,
      group: 'seal',
      run: (signal) => perform(this.#services, 'seal', step, wish, subject, signal),
    };
  }
}
