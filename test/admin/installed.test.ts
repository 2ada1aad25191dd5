// @module-tag long
import { rmSync } from 'node:fs';
import { expect, test } from 'vitest';
import { installPackage } from '../support/package.ts';
import { usePlugin } from '../support/plugin.ts';

test.for(['tarball', 'git'])(
  'the plugin works when npm has installed it from a %s',
  async (origin, { onTestFinished }) => {
    const folder = await installPackage(origin);
    onTestFinished(() => rmSync(folder, { recursive: true }));
    const plugin = await usePlugin(`${folder}/node_modules/.bin`);
    expect((await plugin(['status'])).stdout).toMatch(/^SHARE .*^node1 +ready/ms);
  },
);
