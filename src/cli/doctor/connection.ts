import { lookup } from 'node:dns/promises';
import type { ShareAccess } from '../../share/access.ts';
import { describeGuestLogin, explainMountError, GUEST_REMEDY } from '../../share/advice.ts';
import { connectThroughLink, mountsWith } from '../../share/connect.ts';
import { makeChroot } from '../../share/kerberos/chroot.ts';
import { prepareHost } from '../../share/kerberos/host.ts';
import { isKerberos } from '../../share/kerberos/login.ts';
import { knock } from '../../share/knock.ts';
import { valueOf } from '../../share/options.ts';
import { check, ok, warning, type Report } from './finding.ts';

const CONNECT_LIMIT_MS = 10_000;
const DIALECTS = ['3.1.1', '3.02', '3.0', '2.1'];

/** From the server's name to a login. Returns whether the share can be mounted. */
export async function checkConnection(report: Report, access: ShareAccess): Promise<boolean> {
  const { host, port = 445 } = access.source;
  const explained = <T>(work: Promise<T>): Promise<T> =>
    work.catch((error: unknown) => {
      throw explainMountError(error, access);
    });
  const isReached =
    (await check(report, 'name', async () => ok(`${host} is ${(await explained(lookup(host))).address}`))) &&
    (await check(report, 'port', () =>
      explained(knock(access.source, CONNECT_LIMIT_MS)).then(() => ok(`${port} is open`)),
    )) &&
    (await checkKerberos(report, access)) &&
    (await check(report, 'login', async () => {
      await using mount = await connectThroughLink(access);
      return mount.isTakenForGuest
        ? warning(describeGuestLogin(access), GUEST_REMEDY)
        : ok(`as ${access.credentials.username ?? 'a guest'}`);
    }));
  if (!isReached) return false;

  await check(report, 'dialect', async () => {
    const chosen = valueOf(access.parameters, 'vers');
    if (chosen) return ok(`SMB ${chosen}, as the options say`);
    for (const dialect of DIALECTS) {
      if (!(await mountsWith(access, ['vers', dialect]))) continue;
      return dialect === '2.1'
        ? warning('SMB 2.1, which cannot encrypt', 'smb.conf: server max protocol = SMB3')
        : ok(`SMB ${dialect}`);
    }
    return ok("the kernel's default");
  });
  for (const [name, option] of [
    ['signing', 'sign'],
    ['encryption', 'seal'],
  ] as const) {
    await check(report, name, async () => {
      if (valueOf(access.parameters, option)) return ok('on');
      return ok(
        (await mountsWith(access, [option, true]))
          ? `available: mount option ${option} insists on it`
          : 'not offered for this login',
      );
    });
  }
  return true;
}

async function checkKerberos(report: Report, { credentials, source }: ShareAccess): Promise<boolean> {
  if (!isKerberos(credentials)) return true;
  return (
    (await check(report, 'request-key', () =>
      prepareHost().then(() => ok('the kernel can ask for tickets')),
    )) &&
    (await check(report, 'ticket', async () => {
      await using _tickets = await makeChroot(credentials, source.host);
      return credentials.kerberos.kind === 'cache'
        ? warning(
            "it is from the Secret's credential cache, which will expire",
            'store a keytab or a password in its place',
          )
        : ok(`for cifs/${source.host}, by the ${credentials.kerberos.kind}`);
    }))
  );
}
