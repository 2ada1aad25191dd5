// Ways to stop a mounted volume.
import { rmSync, statfsSync } from 'node:fs';
import { execa } from 'execa';
import { sh } from './nodes.ts';
import { metricsOf, theController } from './workloads.ts';

/** Takes all of a small server's space. Returns the function that gives it back. */
export async function fillShare({ shareDir }) {
  const { bfree, bsize } = statfsSync(shareDir);
  await execa('fallocate', [`-l${bfree * bsize}`, `${shareDir}/ballast`], { reject: false });
  return () => rmSync(`${shareDir}/ballast`);
}

/** Makes ext4 report an error in a pod's one volume. */
export function causeFilesystemError({ metadata, spec }) {
  const script = `device=$(grep -m1 "/pods/$1/volumes/.* ext4 " /proc/mounts | cut -d' ' -f1)
    echo test > /sys/fs/ext4/$(basename $device)/trigger_fs_error`;
  return sh(spec.nodeName, script, metadata.uid);
}

export async function replacementsFor(cause) {
  const controller = await theController();
  return Number(
    new RegExp(`loopnas_pod_replacements_total{cause="${cause}"} (\\d+)`).exec(
      await metricsOf(controller),
    )[1],
  );
}
