import { existsSync, readFileSync } from 'node:fs';
import { mkdtemp, open, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { inspect } from 'node:util';
import { expect, onTestFinished, test, vi } from 'vitest';
import { attempt, LOCAL_LIMIT_MS, NO_LIMIT, run } from '../../../src/linux/run.ts';

const limits = { limitMs: LOCAL_LIMIT_MS };

async function scratchPath() {
  const folder = await mkdtemp(`${tmpdir()}/loopnas-run-`);
  onTestFinished(() => rm(folder, { recursive: true }));
  return `${folder}/file`;
}

test("a tool's exit code and both its outputs reach the caller", async () => {
  expect(await attempt('sh', ['-c', 'echo out; echo err >&2; exit 4'], limits)).toMatchObject({
    exitCode: 4,
    output: 'out\nerr',
  });
  await expect(run('sh', ['-c', 'echo err >&2; exit 4'], limits)).rejects.toThrow('sh exited with 4: err');
});

test("words stay words, and a tool gets nothing of the process's environment", async () => {
  vi.stubEnv('LOOPNAS_PASSWORD', 'secret');
  expect((await attempt('echo', ['$HOME; `id`'], limits)).output).toBe('$HOME; `id`');
  expect((await attempt('env', [], limits)).output.replace(/=.*/g, '').split('\n').sort()).toEqual([
    'LC_ALL',
    'PATH',
  ]);
  vi.unstubAllEnvs();
});

test('a tool finds the given files from descriptor 3 on', async () => {
  const files = await Promise.all([open('/dev/null'), open('/dev/zero')]);
  const { stdout } = await attempt('readlink', ['/proc/self/fd/3', '/proc/self/fd/4'], { ...limits, files });
  await Promise.all(files.map((file) => file.close()));
  expect(stdout).toBe('/dev/null\n/dev/zero');
});

test('a tool that is killed has not succeeded', () =>
  expect(attempt('sh', ['-c', 'kill -9 $$'], limits)).rejects.toThrow('sh was killed with SIGKILL'));

test('a missing tool is named with its package', () =>
  expect(attempt('xfs_missing', [], limits)).rejects.toThrow(
    'xfs_missing is not installed: install the package xfsprogs',
  ));

test('a tool is stopped at its limit, and the error shows neither its arguments nor its output', async () => {
  const error = await attempt('sh', ['-c', 'echo S3cr3t; exec sleep 60'], { limitMs: 200 }).catch((e) => e);
  expect(error).toMatchObject({ kind: 'timeout', message: 'sh was stopped, unfinished after 0.2 s' });
  expect(inspect(error)).not.toContain('S3cr3t');
});

test('a tool with no limit runs to its end', async () =>
  expect(await attempt('sleep', ['0.2'], { limitMs: NO_LIMIT })).toMatchObject({ exitCode: 0 }));

test.for([
  ['ends at SIGTERM', ''],
  ['ignores SIGTERM', 'trap "" TERM;'],
])(
  "a cancelled tool that %s is gone when the caller gets its signal's reason",
  { timeout: 30_000 },
  async ([, trap]) => {
    const [path, cancel, reason] = [await scratchPath(), new AbortController(), new Error('gave up')];
    const script = `${trap} echo $$ > "$0.new"; mv "$0.new" "$0"; exec sleep 60`;
    const running = run('sh', ['-c', script, path], { limitMs: NO_LIMIT, signal: cancel.signal });
    const pid = await vi.waitFor(() => Number(readFileSync(path, 'utf8')), { timeout: 10_000 });
    cancel.abort(reason);
    await expect(running).rejects.toBe(reason);
    expect(existsSync(`/proc/${pid}`)).toBe(false);
  },
);

test('no tool is started for a caller that has given up', async () => {
  const [path, reason] = [await scratchPath(), new Error('gave up')];
  await expect(run('touch', [path], { ...limits, signal: AbortSignal.abort(reason) })).rejects.toBe(reason);
  expect(existsSync(path)).toBe(false);
});

test("a running tool leaves the handling of this process's signals alone", async () => {
  const before = process.listenerCount('SIGTERM');
  const running = run('true', [], limits);
  expect(process.listenerCount('SIGTERM')).toBe(before);
  await running;
});

test('a tool that has the terminal gives its exit code and no output', async () =>
  expect(await attempt('false', [], { ...limits, interactive: true })).toMatchObject({
    exitCode: 1,
    output: '',
  }));

test('a tool that cannot be started is named without its arguments', () =>
  expect(attempt('/dev/null', ['S3cr3t'], limits)).rejects.toThrow(
    /^\/dev\/null could not be started: EACCES$/,
  ));
