import manifest from '../../package.json' with { type: 'json' };
import { LOOPNAS } from '../base/names.ts';
import type { Service } from './rpc.ts';

export const identityService: Service = {
  name: 'csi.v1.Identity',
  methods: {
    GetPluginInfo: () => ({ name: LOOPNAS, vendorVersion: manifest.version }),
    // The specification wants those of the plugin as a whole, whichever services this socket has.
    GetPluginCapabilities: () => ({
      capabilities: [{ service: { type: 'CONTROLLER_SERVICE' } }, { volumeExpansion: { type: 'ONLINE' } }],
    }),
    Probe: () => ({ ready: { value: true } }),
  },
};
