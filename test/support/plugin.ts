// `kubectl loopnas` on the admin's machine, and a browser there.
import { createInterface } from 'node:readline';
import { chromium } from 'playwright-core';
import { pathWithPlugin } from '../lab/cluster/plugin.ts';
import { putFile } from '../lab/host/files.ts';
import { installHostPackages } from '../lab/host/packages.ts';
import { runPath } from '../lab/host/paths.ts';
import { kubectl } from '../lab/index.ts';
import { namespaced } from '../lab/network/namespace.ts';

export async function usePlugin(folder?) {
  const env = { PATH: await pathWithPlugin(folder) };
  const run = (words, options = {}) =>
    kubectl(['loopnas', ...words], { env, cwd: '/', reject: false, ...options });
  return Object.assign(run, {
    async status() {
      const { stdout, stderr } = await run(['status', '-o', 'json']);
      if (!stdout) throw new Error(stderr);
      return JSON.parse(stdout);
    },
    /** Its address is in the lab's network. */
    async ui() {
      const child = run(['ui', '--no-open']);
      for await (const line of createInterface(child.stdout))
        return { address: /http:\S+/.exec(line)[0], stop: () => (child.kill(), child) };
      throw new Error((await child).stderr);
    },
  });
}

/** Debian's Chromium, in the lab's network. */
export async function startBrowser() {
  await installHostPackages(['chromium', 'fonts-dejavu-core']);
  const executablePath = runPath('chromium');
  await putFile(executablePath, `#!/bin/sh\nexec ${namespaced(['chromium']).join(' ')} "$@"\n`, 0o755);
  return chromium.launch({ executablePath, args: ['--no-proxy-server'] });
}
