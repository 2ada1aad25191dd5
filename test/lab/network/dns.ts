import { startDaemon } from '../host/daemon.ts';
import { hostAddresses, labAddress, sambaHostNumber, sambaNames } from './addresses.ts';

/** Serves the Samba server's names to nodes and pods, and NXDOMAIN for any other. */
export async function startDns(): Promise<void> {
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
      '--bind-interfaces',
      `--listen-address=${labAddress}`,
      '--local=/#/',
      ...sambaNames.map((name) => `--host-record=${name},${hostAddresses(sambaHostNumber).address}`),
    ],
  });
}
