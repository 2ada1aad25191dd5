import { createInterface } from 'node:readline';
import { expect, test } from 'vitest';
import { exec } from '../../lab/index.ts';
import { mountJson, newTarget, PLUGIN_DIR, sh, unmount } from '../../support/nodes.ts';
import { login, makeClass, makeVolume, unique } from '../../support/storage.ts';
import { agentOn, theController, workloadPid } from '../../support/workloads.ts';

// Prints the arguments and the environment of each program that is started.
const STRACE = ['strace', '-f', '-v', '-s', '65536', '-e', 'trace=execve', '-e', 'signal=none'];

test('no password reaches a child of the controller, the agent or the shim', async ({ onTestFinished }) => {
  const controller = await theController();
  const { node } = controller;
  const traceFile = `/run/${unique('trace')}`;
  for (const [index, workload] of [controller, await agentOn(node)].entries()) {
    const pid = await workloadPid(workload);
    const strace = exec(node, [...STRACE, '-o', `${traceFile}.${index}`, '-p', pid], { reject: false });
    onTestFinished(() => void strace.kill());
    for await (const line of createInterface(strace.stderr)) if (line.includes('attached')) break;
  }
  // An ext4 volume may be made from an earlier test's template, with no child process.
  const volume = await makeVolume(await makeClass({ fsType: 'xfs' }));
  const [path, wrong] = [newTarget(), { ...login, password: 'wr0ng,S3cr3t' }];
  for (const [secret, answer] of [
    [wrong, 'refused the login'],
    [login, 'Success'],
  ]) {
    const call = [`${PLUGIN_DIR}/loopnas~smb/smb`, 'mount', path, mountJson(volume, { secret })];
    const { stdout } = await exec(node, [...STRACE, '-A', '-o', `${traceFile}.shim`, ...call]);
    expect(stdout).toContain(answer);
  }
  await unmount(node, path);

  const started = (await sh(node, 'grep -h execve "$1".*', traceFile)).split('\n');
  const passwords = [login, wrong].flatMap(({ password }) => [password, btoa(password)]);
  const programOf = (line) => /execve\("[^"]*\/([^"]+)"/.exec(line)?.[1];
  expect(started.map(programOf)).toContain('mkfs.xfs');
  // The kubelet itself puts the Secret in the shim's arguments.
  const told = started.filter((line) => passwords.some((password) => line.includes(password)));
  expect(told.map(programOf)).toEqual(['smb', 'smb']);
});
