import { kubeconfigPath } from './host/paths.ts';
import { testImage } from './images/names.ts';
import { labAddress, managementAddress } from './network/addresses.ts';
import { defaultUser } from './samba/accounts.ts';
import { samba } from './samba/server.ts';

export interface LabInfo {
  /** `//address/share`. */
  source: string;
  /** The share's folder on this machine. */
  shareDir: string;
  secretName: string;
  secretNamespace: string;
  testImage: string;
  username: string;
  password: string;
  /** The admin's. It works only in the lab's network. */
  kubeconfig: string;
  /** Where nodes and pods reach a listener that `inLab` started. */
  labAddress: string;
  /** The same for nodes and host-network pods, even while the node is cut off. */
  managementAddress: string;
}

export function info(): LabInfo {
  return {
    source: samba.source,
    shareDir: samba.shareDir,
    secretName: 'loopnas',
    secretNamespace: 'loopnas',
    testImage,
    ...defaultUser,
    kubeconfig: kubeconfigPath,
    labAddress,
    managementAddress,
  };
}
