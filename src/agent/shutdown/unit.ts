import { existsSync } from 'node:fs';
import { lstat, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Problem, unless } from '../../base/errors.ts';
import { putFile, resolveHostPath } from '../../linux/host-path.ts';
import script from './release.sh';

// systemd takes a volume for a local disk and unmounts it after the network has gone, which hangs. So the agent gives
// the host a unit that releases the volumes in time. All of it is in /run, and gone at the next boot.

const UNIT = 'loopnas-release.service';
const KUBELETS =
  'kubelet k3s k3s-agent k0sworker k0scontroller rke2-server rke2-agent snap.microk8s.daemon-kubelite';
const START = { attempts: 30, pauseMs: 2000 };

// systemctl does not work from a container with process ids of its own. But udev starts what a device wants.
const RULE = `# Written by the loopnas agent, and gone at the next boot.
SUBSYSTEM=="mem", KERNEL=="null", TAG+="systemd", ENV{SYSTEMD_WANTS}+="${UNIT}"
`;

/** Does nothing on a host with no systemd. */
export async function installShutdownUnit(runDir: string): Promise<void> {
  const systemdDir = resolveHostPath('/run/systemd');
  if (!existsSync(join(systemdDir, 'system'))) return;
  await putFile(join(runDir, 'release.sh'), script);
  await putFile(join(systemdDir, 'system', UNIT), unitFor(runDir));
  await putFile(join(resolveHostPath('/run/udev'), 'rules.d', '11-loopnas-release.rules'), RULE);
  for (let attempt = 0; attempt < START.attempts; attempt++) {
    if (await unless(['ENOENT'], lstat(join(systemdDir, 'units', `invocation:${UNIT}`)))) return;
    await writeFile('/sys/class/mem/null/uevent', 'change');
    await sleep(START.pauseMs);
  }
  throw new Problem(
    'unsupported',
    `udev did not start ${UNIT}, so a shutdown may hang: run \`systemctl start ${UNIT}\` on the node`,
  );
}

function unitFor(runDir: string): string {
  const word = (text: string): string => JSON.stringify(text).replace(/[%$]/g, '$&$&');
  return `# Written by the loopnas agent, and gone at the next boot.
[Unit]
Description=Release loopnas volumes before the network goes down
# Units stop in the reverse order.
After=network.target network-online.target remote-fs.target
Before=${KUBELETS.replace(/\S+/g, '$&.service')}
IgnoreOnIsolate=yes

[Service]
Type=oneshot
RemainAfterExit=yes
# systemd lists in /run/systemd/units only what has run a program.
ExecStart=/bin/sh -c :
ExecStop=/bin/sh ${word(join(runDir, 'release.sh'))} ${word(runDir)}
TimeoutStopSec=300
`;
}
