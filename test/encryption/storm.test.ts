import { execa } from 'execa';
import { expect, test } from 'vitest';
import { exec, nodeNames } from '../lab/index.ts';
import { mountJson, newTarget, PLUGIN_DIR, sh } from '../support/nodes.ts';
import { makeEncryptedClass, makeVolume } from '../support/storage.ts';

const VOLUMES = 50;

// Asks again after a timeout, as the kubelet does, and meanwhile prints the memory that the node has to spare.
const MOUNT_ALL = `
  shim=$1; shift
  (while :; do grep MemAvailable /proc/meminfo; sleep 0.5; done) & watcher=$!
  while [ $# -gt 0 ]; do
    (until answer=$("$shim" mount "$1" "$2"); case $answer in *Success*) ;; *) false ;; esac; do echo "$answer" >&2; sleep 2; done) &
    mounts="$mounts $!"; shift 2
  done
  wait $mounts; kill $watcher`;

test.concurrent.for(nodeNames)(
  `${VOLUMES} volumes that unlock at once on %s take little of its memory`,
  async (node) => {
    const volume = await makeVolume(await makeEncryptedClass(), '16Mi');
    const calls = [];
    for (let number = 0; number < VOLUMES; number++) {
      await execa('cp', ['-a', volume.dir, `${volume.dir}-${number}`]);
      calls.push([
        newTarget(),
        mountJson({ options: { ...volume.options, subDir: `${volume.options.subDir}-${number}` } }),
      ]);
    }
    const shim = `${PLUGIN_DIR}/loopnas~smb/smb`;
    const { stdout } = await exec(node, ['sh', '-c', MOUNT_ALL, 'sh', shim, ...calls.flat()], {
      stdin: 'ignore',
    });
    const spareMiB = stdout.match(/\d+/g).map((kibibytes) => kibibytes / 1024);
    const targets = calls.map(([target]) => target);
    expect(await sh(node, 'for target; do findmnt -no FSTYPE "$target"; done', ...targets)).toBe(
      Array(VOLUMES).fill('ext4').join('\n'),
    );
    await sh(
      node,
      'shim=$1; shift; for target; do "$shim" unmount "$target" | grep -q Success; done',
      shim,
      ...targets,
    );

    const takenMiB = Math.round(spareMiB[0] - Math.min(...spareMiB));
    console.log(`${node} gave ${takenMiB} MiB to ${VOLUMES} unlocks and mounts`);
    // Side by side, the unlocks alone would take 1600 MiB.
    expect(takenMiB).toBeLessThan(512);
  },
);
