import { Option, type Command } from 'commander';
import { host } from '../../linux/host-path.ts';
import { onOffOption } from './on-off.ts';

export interface NodeOptions {
  kubeletDir: string;
  pluginDir: string;
  runDir: string;
  flex: 'on' | 'off';
  csi: 'on' | 'off';
  resetFilter: 'on' | 'off';
}

export function runDirOption(): Option {
  return new Option(
    '--run-dir <path>',
    'for share mounts and records; the same path on the host, emptied at boot',
  )
    .env('LOOPNAS_RUN_DIR')
    .default('/run/loopnas');
}

/** How a node is laid out. The manifests set these by environment, so `doctor` in the agent's pod sees the same. */
export function addNodeOptions(command: Command): Command {
  const onOff = (name: string, description: string): Option =>
    onOffOption(name, description).env(`LOOPNAS_${name.toUpperCase().replace('-', '_')}`);
  return command
    .hook('preAction', () => {
      host.root = command.opts<{ hostRoot: string }>().hostRoot;
    })
    .addOption(
      new Option('--kubelet-dir <path>', "the kubelet's directory; the same path on the host")
        .env('LOOPNAS_KUBELET_DIR')
        .default('/var/lib/kubelet'),
    )
    .addOption(
      new Option('--plugin-dir <path>', "the kubelet's FlexVolume directory")
        .env('LOOPNAS_PLUGIN_DIR')
        .default('/usr/libexec/kubernetes/kubelet-plugins/volume/exec'),
    )
    .addOption(
      new Option(
        '--host-root <path>',
        "where the host's root is, for the plugin directory, udev's rules and Kerberos",
      )
        .env('LOOPNAS_HOST_ROOT')
        .default('/'),
    )
    .addOption(runDirOption())
    .addOption(onOff('flex', 'serve FlexVolume PVs'))
    .addOption(onOff('csi', 'serve CSI PVs'))
    .addOption(
      onOff(
        'reset-filter',
        "on kernels that need it, keep TCP resets from failing a volume's writes, with nftables",
      ),
    );
}
