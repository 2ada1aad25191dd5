import type { V1Secret } from '@kubernetes/client-node';
import { messageOf } from '../../base/errors.ts';
import { warnOnce } from '../../base/log.ts';
import { ownNamespace } from '../../base/names.ts';
import { formatReference, type Reference } from '../../base/reference.ts';
import { pause } from '../../base/time.ts';
import { collections } from '../../kube/collections.ts';
import type { Subject } from '../../kube/events.ts';
import { follow, mirror } from '../../kube/follow.ts';
import type { Context, Services } from '../context.ts';
import { perform } from '../perform.ts';
import type { Task } from '../work-queue.ts';
import { ensureSealKey, REVISION, versionOf, writeKeptSecret } from './store.ts';
import { originalsOf, revisionOf, sealKeySecret, type Wish, wishOfContent, wishOfVolume } from './wish.ts';

/** The controller may get a Secret by its name, and not watch it. So it asks for each in turn. */
const POLL = { roundMs: 5000, gapMs: 100 };

/** Keeps each kept Secret in step with its owner and with the Secrets that it is made from. */
export class KeptSecrets {
  readonly #services: Services;
  readonly #file: (id: string, task: Task | undefined) => void;
  readonly #ofVolumes = new Map<string, Wish>();
  readonly #ofContents = new Map<string, Wish>();
  /** The revision of each kept Secret, by its owner's UID. */
  readonly #written = new Map<string, { uid: string; revision: string }>();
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

  async run(signal: AbortSignal): Promise<void> {
    const seen = ({ metadata: { uid = '', annotations, ownerReferences } = {} }: V1Secret): void => {
      const [ownerUid, revision] = [ownerReferences?.[0]?.uid, annotations?.[REVISION]];
      if (!ownerUid || !revision) return;
      this.#written.set(ownerUid, { uid, revision });
      this.#review(ownerUid);
    };
    const forget = (isGone: (uid: string) => boolean): void => {
      for (const [ownerUid, { uid }] of this.#written)
        if (isGone(uid) && this.#written.delete(ownerUid)) this.#review(ownerUid);
    };
    const listed = (uids: Set<string>): void => {
      this.#hasListed = true;
      forget((uid) => !uids.has(uid));
      this.#reviewAll();
    };
    const follower = { seen, listed, gone: (uid: string) => forget((other) => other === uid) };
    await Promise.all([
      follow(this.#services.client, collections.flexSecretsIn(ownNamespace()), follower, signal),
      this.#poll(signal),
    ]);
  }

  async #poll(signal: AbortSignal): Promise<void> {
    const { client } = this.#services;
    while (!signal.aborted) {
      const all = [...this.#ofVolumes.values(), ...this.#ofContents.values()].flatMap(originalsOf);
      const originals = new Map([sealKeySecret(), ...all].map((one) => [formatReference(one), one]));
      for (const name of this.#versions.keys()) if (!originals.has(name)) this.#versions.delete(name);
      for (const [name, reference] of originals) {
        if (signal.aborted) return;
        // The agents wait for the key, so it is made before any volume needs it.
        const reading =
          name === formatReference(sealKeySecret()) ? ensureSealKey(client) : client.secret(reference);
        await reading.then(
          (secret) => this.#note(name, secret),
          (error: unknown) => warnOnce(`could not look at the Secret ${name}: ${messageOf(error)}`),
        );
        await pause(POLL.gapMs, signal);
      }
      await pause(POLL.roundMs, signal);
    }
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
    const versionNow = (original: Reference): string | undefined =>
      this.#versions.get(formatReference(original));
    const revision = revisionOf(wish, versionNow);
    // After a restart, what was written stands until its originals have been looked at.
    if (written && (written.revision === revision || !originalsOf(wish).every(versionNow))) return undefined;
    const write = async ({ client }: Context): Promise<void> => {
      for (const [original, secret] of await writeKeptSecret(client, wish)) this.#note(original, secret);
    };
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
