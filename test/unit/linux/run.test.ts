import { open } from 'node:fs/promises';
import { expect, test, vi } from 'vitest';
import { attempt, attemptWith, run } from '../../../src/linux/run.ts';

test("a tool's exit code and both its outputs reach the caller", async () => {
  expect(await attempt('sh', ['-c', 'echo out; echo err >&2; exit 4'])).toMatchObject({
    exitCode: 4,
    output: 'out\nerr',
  });
  await expect(run('sh', ['-c', 'echo err >&2; exit 4'])).rejects.toThrow('sh exited with 4: err');
});

test("words stay words, and a tool gets nothing of the process's environment", async () => {
  vi.stubEnv('LOOPNAS_PASSWORD', 'secret');
  expect((await attempt('echo', ['$HOME; `id`'])).output).toBe('$HOME; `id`');
  expect((await attempt('env', [])).output.replace(/=.*/g, '').split('\n').sort()).toEqual([
    'LC_ALL',
    'PATH',
  ]);
  vi.unstubAllEnvs();
});

test('a tool finds the given files from descriptor 3 on', async () => {
  const files = await Promise.all([open('/dev/null'), open('/dev/zero')]);
  const { stdout } = await attemptWith('readlink', ['/proc/self/fd/3', '/proc/self/fd/4'], files);
  await Promise.all(files.map((file) => file.close()));
  expect(stdout).toBe('/dev/null\n/dev/zero');
});

test('a tool that is killed has not succeeded', () =>
  expect(attempt('sh', ['-c', 'kill -9 $$'])).rejects.toThrow('sh was killed with SIGKILL'));

test('a missing tool is named with its package', () =>
  expect(attempt('xfs_missing', [])).rejects.toThrow(
    'xfs_missing is not installed: install the package xfsprogs',
  ));
