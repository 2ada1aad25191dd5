// udev reads each new block device to see what it holds. On an image that waits for as long as the
// server is away, and it shows a pod's filesystem, RAID or LVM labels to the host, which may act on them.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { putFile, resolveHostPath } from './host-path.ts';

/**
 * The size limit of our loop devices: "loopnas" in ASCII, and far past any image's size. A rule can tell
 * them by it from their first event to their last, whereas the backing file's path changes when the agent restarts.
 */
export const LOOP_SIZE_LIMIT = 0x6c6f6f706e6173n;

const COOKIE_FLAG = { noSubsystemRules: 0x2, noDiskRules: 0x4, noOtherRules: 0x8, primarySource: 0x40 };

/** Goes with a device-mapper call, and turns off the rules that would open the device. Nobody waits on it. */
export const DM_COOKIE = Object.values(COOKIE_FLAG).reduce((flags, flag) => flags | flag) << 16;

const RULE = `# Written by the loopnas agent, and gone at the next boot. It keeps udev from reading loopnas's loop devices.
SUBSYSTEM=="block", KERNEL=="loop*", ATTR{loop/sizelimit}=="${LOOP_SIZE_LIMIT}", \\
  ENV{UDEV_DISABLE_PERSISTENT_STORAGE_RULES_FLAG}="1", ENV{DM_UDEV_DISABLE_OTHER_RULES_FLAG}="1", \\
  ENV{UDISKS_IGNORE}="1", OPTIONS:="nowatch"
`;

/** Does nothing on a host with no udev. */
export async function installUdevRule(): Promise<void> {
  const udevDir = resolveHostPath('/run/udev');
  if (!existsSync(udevDir)) return;
  await putFile(join(udevDir, 'rules.d', '10-loopnas.rules'), RULE);
}
