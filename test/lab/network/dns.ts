import { signalDaemon, startDaemon } from '../host/daemon.ts';
import { putFile } from '../host/files.ts';
import { runPath } from '../host/paths.ts';
import { hostAddresses, kdcName, labAddress, realmDomain, sambaHostNumber, sambaNames } from './addresses.ts';

/** Serves the names of the Samba server and the KDC to nodes and pods, and NXDOMAIN for any other. */
export async function startDns(): Promise<void> {
  await putFile(runPath('hosts', 'none'), '');
  await startDaemon({
    name: 'dns',
    argv: [
      'dnsmasq',
      '--keep-in-foreground',
      '--conf-file=/dev/null',
      '--pid-file=',
      '--log-facility=-',
      '--no-resolv',
      '--no-hosts',
      '--user=root',
      `--addn-hosts=${runPath('hosts')}`,
      '--bind-interfaces',
      `--listen-address=${labAddress}`,
      '--local=/#/',
      `--host-record=${kdcName},${labAddress}`,
      `--srv-host=_kerberos._tcp.${realmDomain},${kdcName},88`,
      ...sambaNames.map((name) => `--host-record=${name},${hostAddresses(sambaHostNumber).address}`),
    ],
  });
}

/** Adds a name, or gives it another address. */
export async function setAddress(name: string, address: string): Promise<void> {
  await putFile(runPath('hosts', name), `${address} ${name}\n`);
  await signalDaemon('dns', 'SIGHUP');
}
