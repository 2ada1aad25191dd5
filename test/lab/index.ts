// The lab as a library. It keeps no state in memory, so any process of root's may use it once it is up.
export { controllerRequests } from './cluster/audit.ts';
export { restartApiServer, startApiServer, stopApiServer } from './cluster/control-plane.ts';
export { helm, kubectl } from './cluster/kubectl.ts';
export { wipeCluster } from './cluster/wipe.ts';
export { down } from './down.ts';
export { kubeconfigPath } from './host/paths.ts';
export { HopelessError, waitFor, type WaitOptions } from './host/wait.ts';
export { info, type LabInfo } from './info.ts';
export { nodeAddresses, nodeNames, type NodeName } from './network/addresses.ts';
export { cut, heal } from './network/links.ts';
export { inLab } from './network/namespace.ts';
export { exec } from './nodes/exec.ts';
export { boot, crash, kubeletLog, setDelay, shutdown } from './nodes/lifecycle.ts';
export { consoleLog } from './nodes/machine.ts';
export { startServer } from './samba/extra-servers.ts';
export { samba, type SambaServer, type ServerOptions } from './samba/server.ts';
export { currentSettings } from './settings.ts';
export { up, type UpOptions } from './up.ts';
