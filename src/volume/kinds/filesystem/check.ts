import { Problem } from '../../../base/errors.ts';
import { log } from '../../../base/log.ts';
import { ownNamespace } from '../../../base/names.ts';
import { shellWord } from '../../../base/text.ts';
import { devicePath, type Device } from '../../../linux/loop.ts';
import { attempt, NO_LIMIT } from '../../../linux/run.ts';

const E2FSCK_NEEDS_PERSON = 4;

/** Replays the journal of an ext filesystem and makes the repairs that cannot lose data. */
export async function preen(device: Device, volume: DamagedVolume): Promise<void> {
  // It outlasts the mount call's deadline if it must, or each retry would start from the beginning.
  const { exitCode, output } = await attempt('e2fsck', ['-p', devicePath(device)], { limitMs: NO_LIMIT });
  log.info({ volume: volume.label, exitCode, output }, 'checked a volume that was not released cleanly');
  if (exitCode >= E2FSCK_NEEDS_PERSON) throw damage(volume, output.replace(/\s+/g, ' ').slice(0, 300));
}

export interface DamagedVolume {
  label: string;
  /** The words after `loopnas fsck` that name it. */
  fsckArguments: string[];
}

export function damage({ label, fsckArguments }: DamagedVolume, finding: string): Problem {
  const words = fsckArguments.map(shellWord).join(' ');
  return new Problem(
    'damaged',
    `the filesystem in ${label} is damaged and was not mounted. Copy the image on the server, then run: kubectl -n ${ownNamespace()} exec -it deploy/loopnas-controller -- loopnas fsck --repair ${words} (found: ${finding})`,
  );
}
