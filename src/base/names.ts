/** The provisioner, the CSI driver and the namespace. */
export const LOOPNAS = 'loopnas';

/** The FlexVolume driver, and the type of a Secret that is used through it. */
export const FLEX_DRIVER = 'loopnas/smb';

/** Where loopnas is installed. */
export function ownNamespace(): string {
  return process.env.POD_NAMESPACE || LOOPNAS;
}
