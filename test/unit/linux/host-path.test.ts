import { mkdirSync, mkdtempSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { afterAll, expect, test } from 'vitest';
import { host, resolveHostPath } from '../../../src/linux/host-path.ts';

const root = mkdtempSync(`${tmpdir()}/loopnas-host-`);
host.root = root;
mkdirSync(`${root}/usr/libexec`, { recursive: true });
symlinkSync('/var/kubernetes', `${root}/usr/libexec/absolute`);
symlinkSync('../../../../opt/plugins', `${root}/usr/libexec/relative`);
symlinkSync('circle', `${root}/circle`);
afterAll(() => rmSync(root, { recursive: true }));

test.for([
  ['/usr/libexec/missing/exec', '/usr/libexec/missing/exec'],
  ['/usr/libexec/absolute/exec', '/var/kubernetes/exec'],
  ['/usr/libexec/relative/exec', '/opt/plugins/exec'],
])("the host's %s is its %s", ([path, real]) => expect(resolveHostPath(path)).toBe(root + real));

test('a loop of links is refused', () => expect(() => resolveHostPath('/circle')).toThrow('loop of links'));
