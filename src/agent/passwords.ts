import { hasCode, messageOf } from '../base/errors.ts';
import { log, warnOnce } from '../base/log.ts';
import { reconfigure, type MountParameter } from '../linux/mount.ts';
import { mountAt, optionOf, readMountTable, type MountEntry } from '../linux/mount-table.ts';
import type { ShareAccess } from '../share/access.ts';
import { withKnownParameters } from '../share/connect.ts';
import { offerKey } from '../share/kerberos/chroot.ts';
import { isKerberos, type KerberosCredentials } from '../share/kerberos/login.ts';
import { LoginFilter } from '../share/login-filter.ts';
import { LOGIN_REFUSALS, loginIdOf } from '../share/login-guard.ts';
import type { HostMounts } from './share-mounts.ts';

interface Offer {
  access: ShareAccess;
  applying?: Promise<void>;
  isApplied?: boolean;
}

/** A remount forgets what it is not told again, and these may differ from what the mount was asked for. */
const KEPT_OPTIONS = ['cache', 'rsize', 'wsize'];

/**
 * Newer passwords for share mounts, which the kubelet has brought along with later calls. The kernel
 * takes one only after the server has refused the old, so it waits here until then.
 */
export class NewPasswords {
  readonly #mounts: HostMounts;
  readonly #filter: LoginFilter;
  readonly #offers = new Map<string, Offer>();

  constructor(mounts: HostMounts, filter: LoginFilter) {
    this.#mounts = mounts;
    this.#filter = filter;
  }

  async offer(key: string, access: ShareAccess): Promise<void> {
    const mount = mountAt(readMountTable(), this.#mounts.pathOf(key));
    if (mount && isKerberos(access.credentials)) return this.#offerKey(key, mount, access.credentials);
    const { username, password } = access.credentials;
    const mountedAs = mount && optionOf(mount, 'username');
    // The kernel lets no mount change its user. A name with a domain may have been split for the login.
    if (!mountedAs || ![username, username?.replace(/@[^@]*$/, '')].includes(mountedAs)) return;
    if (this.#offers.get(key)?.access.credentials.password.reveal() === password.reveal()) return;
    this.#offers.set(key, { access });
    log.info({ share: mount.source }, 'has a newer password, for when the server refuses the present one');
  }

  /** Such a mount has its key in files, where the newer one can wait with no agent. */
  async #offerKey(key: string, mount: MountEntry, credentials: KerberosCredentials): Promise<void> {
    const uid = optionOf(mount, 'cruid');
    if (!uid) return;
    this.#mounts.note(key, 'password-changed');
    try {
      if (!(await offerKey(Number(uid), credentials)))
        warnOnce(`${mount.source} stays mounted as its first Kerberos principal until its pods restart`);
    } catch (error) {
      warnOnce(`${mount.source} could not be given its newer Kerberos key: ${messageOf(error)}`);
    }
  }

  forgetAllBut(keys: string[]): void {
    for (const key of this.#offers.keys()) if (!keys.includes(key)) this.#offers.delete(key);
  }

  /** Makes a call on a share mount. If its login is refused and a newer password waits, tries again with that. */
  async withNewest<T>(key: string, call: () => Promise<T>): Promise<T> {
    const wasApplied = this.#offers.get(key)?.isApplied;
    try {
      return await call();
    } catch (error) {
      const offer = this.#offers.get(key);
      if (!offer || wasApplied || !hasCode(error, ...LOGIN_REFUSALS)) throw error;
      await (offer.applying ??= this.#apply(key, offer).finally(() => delete offer.applying));
      if (!offer.isApplied) throw error;
      return await call();
    }
  }

  async #apply(key: string, offer: Offer): Promise<void> {
    const mount = mountAt(readMountTable(), this.#mounts.pathOf(key));
    if (!mount || offer.isApplied) return;
    const { parameters, credentials } = offer.access;
    const kept = KEPT_OPTIONS.flatMap((name): MountParameter[] => {
      const value = optionOf(mount, name);
      return value ? [[name, value]] : [];
    });
    try {
      this.#mounts.note(key, 'password-changed');
      const all: MountParameter[] = [
        ...parameters.filter(([name]) => !KEPT_OPTIONS.includes(name) && !name.endsWith('context')),
        ...kept,
        ['password', credentials.password.reveal()],
      ];
      await withKnownParameters(all, (known) => reconfigure(mount.path, known));
      this.#mounts.noteLogin(key, loginIdOf(offer.access, this.#mounts.salt));
      await this.#filter.update();
      offer.isApplied = true;
      log.warn(
        { share: mount.source },
        'the server refused a login, and the mount now has the newer password',
      );
    } catch (error) {
      warnOnce(`this kernel would not change the password of ${mount.source}: ${messageOf(error)}`);
    }
  }
}
