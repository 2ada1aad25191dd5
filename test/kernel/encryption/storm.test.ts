// @module-tag long
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { exec } from '../../lab/index.ts';
import { mountJson, newTarget, PLUGIN_DIR } from '../../support/nodes.ts';
import { makeEncryptedClass, makeVolume } from '../../support/storage.ts';

const VOLUMES = 50;

// Prints the memory that the node has to spare.
// All are mounted together before the first goes.
const MOUNT_ALL = `
  shim=$1; shift
  call() { "$shim" "$@" | grep -v Success >&2; }
  (while :; do while read -r key value _; do [ "$key" = MemAvailable: ] && echo "$value" && break; done </proc/meminfo; sleep 1; done) &
  watcher=$!
  while [ $# -gt 0 ]; do
    call mount "$1" "$2" &
    mounts="$mounts $!"; targets="$targets $1"; shift 2
  done
  wait $mounts; kill $watcher
  stat -f -c %T $targets >&2
  for target in $targets; do call unmount "$target" || true; done`;

test.concurrent(
  `${VOLUMES} volumes that unlock at once all mount at the first call, and take little of a node's memory`,
  async () => {
    const node = 'node1';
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
    const { stdout, stderr } = await exec(node, ['sh', '-c', MOUNT_ALL, 'sh', shim, ...calls.flat()], {
      stdin: 'ignore',
    });
    const spareMiB = stdout.match(/\d+/g).map((kibibytes) => kibibytes / 1024);
    expect(stderr.split('\n')).toEqual(Array(VOLUMES).fill('ext2/ext3'));

    const takenMiB = Math.round(spareMiB[0] - Math.min(...spareMiB));
    console.log(`${node} gave ${takenMiB} MiB to ${VOLUMES} unlocks and mounts`);
    // Side by side, the unlocks alone would take 1600 MiB.
    expect(takenMiB).toBeLessThan(512);
  },
);
