// @module-tag long
// The services of a real host. These tests trigger udev for all devices, so they run alone.
import { expect, test } from 'vitest';
import { nodeNames, waitFor } from '../../lab/index.ts';
import { csiOf } from '../../support/csi.ts';
import { mount, noTracesOf, sh, unmountEventually } from '../../support/nodes.ts';
import { makeClass, makeVolume, ownServer } from '../../support/storage.ts';
import { startWriter } from '../../support/writer.ts';

/** The names of the block device behind a mount point or a device node, and of all below it. */
async function devicesBehind(node, path) {
  const script = `
    if [ -b "$1" ]; then number=$(stat -c %Hr:%Lr "$1"); else number=$(findmnt -no MAJ:MIN "$1"); fi
    below() { basename "$(realpath "$1")"; for slave in "$1"/slaves/*; do [ ! -e "$slave" ] || below "$slave"; done; }
    below /sys/dev/block/$(echo $number)`;
  return (await sh(node, script, path)).split('\n');
}

const TRIGGER = `
  for action in change add; do udevadm trigger --subsystem-match=block --action=$action; done
  udevadm settle --timeout=100`;

test.concurrent.for(nodeNames)(
  'on %s udev and multipathd leave our devices alone, and a dead share hangs neither',
  async (node, context) => {
    const hasMultipathd = node === 'node2';
    expect(await sh(node, 'systemctl is-active systemd-udevd multipathd || true')).toBe(
      `active\n${hasMultipathd ? 'active' : 'inactive'}`,
    );
    const server = await ownServer(context);
    const storageClass = await makeClass({ volumePlugin: 'csi' }, { server });
    const volumes = await Promise.all(
      [{}, { accessModes: ['ReadOnlyMany'] }, { volumeMode: 'Block' }].map((spec) =>
        makeVolume(storageClass, '64Mi', spec),
      ),
    );
    const paths = [await mount(node, volumes[0]), await mount(node, volumes[1])];
    const block = await csiOf(node).use(volumes[2]);
    await sh(node, 'mkswap -q "$1"', block.path);
    const devices = (
      await Promise.all([...paths, block.path].map((path) => devicesBehind(node, path)))
    ).flat();
    const describe = (command) => sh(node, `for device; do ${command}; done`, ...devices);
    const mapNames = () => describe('cat /sys/block/$device/dm/name 2>/dev/null || true');
    const names = await mapNames();
    expect(names).toMatch(/^(loopnas-\S+\n?)+$/);

    const writer = startWriter(node, paths[0]);
    await writer.advance();
    await sh(node, TRIGGER);
    const properties = await describe('udevadm info /dev/$device');
    expect(properties).toContain('USEC_INITIALIZED');
    expect(properties).not.toMatch(/ID_FS_|disk\/by-uuid/);

    await server.freeze();
    await sh(node, TRIGGER);
    if (hasMultipathd) {
      await sh(node, 'multipathd reconfigure; multipath -F');
      // That is its answer for an empty list.
      expect(await sh(node, 'multipathd show maps; multipath -ll')).toBe('ok');
      expect(await sh(node, 'multipathd show paths')).not.toMatch(/loop\d|dm-\d/);
    }
    await server.stop();
    await server.start();
    await writer.advance();
    expect(await writer.stop()).toBe('');
    expect(await mapNames()).toBe(names);

    for (const path of paths) await unmountEventually(node, path);
    await block.end();
    await noTracesOf(node, storageClass, ...volumes);
    await waitFor('the maps and their links to go', async () => {
      const left = await sh(node, 'udevadm settle; dmsetup ls; ls /dev/mapper');
      return names.split('\n').every((name) => !left.includes(name));
    });
  },
);
