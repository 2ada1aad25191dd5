import { setTimeout as sleep } from 'node:timers/promises';
import * as z from 'zod';
import { messageOf } from '../base/errors.ts';
import { log } from '../base/log.ts';
import { LOOPNAS } from '../base/names.ts';
import { backoffMs } from '../base/time.ts';
import { method, type Service } from './rpc.ts';
import { serve } from './server.ts';

const FIRST_RETRY_MS = 1000;
const MAX_RETRY_MS = 15_000;

const statusRequest = z.object({ pluginRegistered: z.boolean(), error: z.string() });

/**
 * Tells the kubelet where the CSI socket is. The kubelet asks again whenever it, or we, restart. After
 * refusing, as it does while the API server is away, it asks again only when it sees a new socket.
 */
export async function register(registrationSocket: string, endpoint: string): Promise<void> {
  let refusals = 0;
  let isRenewing = false;
  const renew = async (): Promise<void> => {
    if (isRenewing) return;
    isRenewing = true;
    while (isRenewing) {
      await sleep(backoffMs(++refusals, FIRST_RETRY_MS, MAX_RETRY_MS));
      try {
        server.forceShutdown();
        server = await serve(registrationSocket, [service]);
        isRenewing = false;
      } catch (error) {
        log.error(`could not offer the CSI driver to the kubelet: ${messageOf(error)}`);
      }
    }
  };
  const service: Service = {
    name: 'pluginregistration.Registration',
    methods: {
      GetInfo: () => ({ type: 'CSIPlugin', name: LOOPNAS, endpoint, supportedVersions: ['1.0.0'] }),
      NotifyRegistrationStatus: method(statusRequest, ({ pluginRegistered, error }) => {
        if (pluginRegistered) {
          refusals = 0;
          log.info('registered with the kubelet');
        } else {
          log.warn(`the kubelet refused the CSI driver, which will be offered again: ${error}`);
          void renew();
        }
        return {};
      }),
    },
  };
  let server = await serve(registrationSocket, [service]);
}
