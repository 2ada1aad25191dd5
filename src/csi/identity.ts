import * as z from 'zod';
import manifest from '../../package.json' with { type: 'json' };
import { log } from '../base/log.ts';
import { LOOPNAS } from '../base/names.ts';
import { method, type Service } from './rpc.ts';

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

/** Tells the kubelet where the CSI socket is. The kubelet asks again whenever it, or we, restart. */
export function registrationService(endpoint: string): Service {
  return {
    name: 'pluginregistration.Registration',
    methods: {
      GetInfo: () => ({ type: 'CSIPlugin', name: LOOPNAS, endpoint, supportedVersions: ['1.0.0'] }),
      NotifyRegistrationStatus: method(
        z.object({ pluginRegistered: z.boolean(), error: z.string() }),
        ({ pluginRegistered, error }) => {
          if (pluginRegistered) log.info('registered with the kubelet');
          else log.error(`the kubelet refused the CSI driver: ${error}`);
          return {};
        },
      ),
    },
  };
}
