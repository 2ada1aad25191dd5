/** The provisioner, the CSI driver and the namespace. */
export const LOOPNAS = 'loopnas';

/** The FlexVolume driver, and the type of a Secret that is used through it. */
export const FLEX_DRIVER = 'loopnas/smb';
/** The same, but that it does not ask the container runtime to relabel its volumes for SELinux. */
export const FLEX_DIRECTORY_DRIVER = 'loopnas/directory';
export const FLEX_DRIVERS = [FLEX_DRIVER, FLEX_DIRECTORY_DRIVER];

/** Where loopnas is installed. */
export function ownNamespace(): string {
  return process.env.POD_NAMESPACE || LOOPNAS;
}

/** Whether a PV has the name that Kubernetes gives one that was made for a claim. */
export function isProvisionedName(pvName: string): boolean {
  return /^pvc-[0-9a-f-]{36}$/.test(pvName);
}

/** In the controller's pod: the folder with the socket on which it serves its status. */
export function statusDir(): string | undefined {
  return process.env.LOOPNAS_STATUS_DIR || undefined;
}
