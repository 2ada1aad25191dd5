// @module-tag long
import { mkdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { execa } from 'execa';
import { beforeAll, expect, test } from 'vitest';
import { exec, waitFor } from '../../lab/index.ts';
import { gone, remove } from '../../support/api.ts';
import { enterAgent, lendKubeconfig, ownAgent, startBeside } from '../../support/beside.ts';
import { capabilityOf, csiOf } from '../../support/csi.ts';
import { killAt, ONE_THREAD, straceToKillAt } from '../../support/kill.ts';
import {
  callShim,
  inVolume,
  mount,
  newTarget,
  noTracesOf,
  sh,
  sizeOf,
  tryMount,
  unmount,
} from '../../support/nodes.ts';
import {
  bound,
  cloneOf,
  damageIn,
  GiB,
  handOver,
  imageOf,
  login,
  makeClaim,
  makeClass,
  makeVolume,
  namesIn,
  unique,
} from '../../support/storage.ts';
import { stopController } from '../../support/workloads.ts';
import { startWriter } from '../../support/writer.ts';

// The agent does not wait for this before it answers.
const DROPPING_SHARE = 'umount2:2';

const uuidOf = (volume) => readFileSync(imageOf(volume)).toString('hex', 1128, 1144);

async function killAgentAtEachStep(node, storageClass, volume) {
  const { pluginDir, start } = ownAgent(node, { env: ONE_THREAD });
  const mountSteps = ['move_mount', 'flock', 'flock:3', 'ioctl:2', 'fsmount:3', 'move_mount:2'];
  const unmountSteps = ['umount2', 'getdents64:3', DROPPING_SHARE];
  let agent = await start();
  try {
    for (const step of [...mountSteps, ...unmountSteps]) {
      const path = newTarget();
      const isUnmount = unmountSteps.includes(step);
      if (isUnmount) await mount(node, volume, { path, pluginDir });
      const killed = await killAt(agent, step);
      const answer = await (isUnmount
        ? callShim(node, ['unmount', path], pluginDir)
        : tryMount(node, volume, { path, pluginDir }));
      if (step !== DROPPING_SHARE) expect(answer.message, step).toContain('stopped during the call');
      await killed();

      agent = await start();
      if (isUnmount) await unmount(node, path, pluginDir);
      // With no further call, as when the pod has been deleted meanwhile.
      await noTracesOf(node, storageClass, volume);
      expect(namesIn(volume.dir), step).toEqual(['disk-0.img', 'volume.json']);
    }
  } finally {
    await agent.stop();
  }
  expect(await inVolume(node, volume, 'cat file')).toBe('data');
  expect(await damageIn(volume)).toBe('');
}

async function killCsiAtEachStep(node, storageClass, volume) {
  const socket = `/var/lib/kubelet/loopnas-test/${unique('csi')}/csi.sock`;
  const flags = [
    '--flex=off',
    '--csi=off',
    '--run-dir=/run/loopnas/third',
    `--csi-endpoint=unix://${socket}`,
  ];
  const start = () =>
    startBeside(node, ['loopnas', 'agent', ...flags, '--keepalive-interval=off'], ONE_THREAD);
  const csi = csiOf(node, socket);
  const [volumeId, stagingTargetPath, targetPath] = [
    volume.pv.spec.csi.volumeHandle,
    newTarget(),
    newTarget(),
  ];
  const request = {
    volumeId,
    stagingTargetPath,
    targetPath,
    volumeCapability: capabilityOf(),
    secrets: login,
  };
  await sh(node, 'mkdir -p "$1"', stagingTargetPath);
  let agent = await start();
  const interrupt = async (step, method, fields = request) => {
    await waitFor('the socket', () => csi.Probe());
    const killed = await killAt(agent, step);
    await expect(csi[method](fields), `${method} ${step}`).rejects.toThrow(/UNAVAILABLE|CANCELLED|INTERNAL/);
    await killed();
    agent = await start();
  };
  // The kubelet repeats a call until it works.
  const finish = (method, fields = request) => waitFor(method, () => csi[method](fields));
  try {
    // The latch, and the router above it, exist and have no table.
    for (const step of ['ioctl:4', 'ioctl:11']) await interrupt(step, 'NodeStageVolume');
    await finish('NodeStageVolume');
    await interrupt('move_mount', 'NodePublishVolume');
    await finish('NodePublishVolume');

    const writer = startWriter(node, targetPath, { pauseSeconds: 1 });
    const growth = { volumeId, volumePath: targetPath, capacityRange: { requiredBytes: 2 * GiB } };
    // Before the image is longer, between the tables of its devices, and before its record is written.
    for (const step of ['truncate', 'ioctl:8', 'pwrite64']) await interrupt(step, 'NodeExpandVolume', growth);
    await finish('NodeExpandVolume', growth);
    expect((await sizeOf(node, targetPath)).bytes).toBeGreaterThan(1.9 * GiB);
    await writer.advance();
    expect(await writer.stop()).toBe('');

    await finish('NodeUnpublishVolume');
    await interrupt('unlink', 'NodeUnstageVolume');
    await finish('NodeUnstageVolume');
    await noTracesOf(node, storageClass, volume);
  } finally {
    await agent.stop();
  }
  expect(namesIn(volume.dir)).toEqual(['disk-0.img', 'volume.json']);
  expect(await damageIn(volume)).toBe('');
}

async function killImportAtEachStep(node) {
  const { source, dir } = await makeClass();
  mkdirSync(dir);
  await execa('mkfs.ext4', ['-q', `${dir}/old.img`, '16M']);
  handOver(dir);
  const { ino } = statSync(`${dir}/old.img`);
  const enter = await enterAgent(node, {
    ...ONE_THREAD,
    LOOPNAS_USERNAME: login.username,
    LOOPNAS_PASSWORD: login.password,
  });
  const run = (...trap) =>
    exec(node, [...trap, ...enter, 'loopnas', 'import', source, 'old.img'], {
      reject: false,
      stdin: 'ignore',
    });
  // Writing the record; then, after clearing that attempt away and naming the folder, moving the image.
  for (const step of ['pwrite64', 'renameat2:3']) {
    expect(await run(...straceToKillAt(step)), step).toMatchObject({
      failed: true,
      stdout: '',
      stderr: expect.stringMatching(/^(.*Killed.*)?$/),
    });
    expect(statSync(`${dir}/old.img`).ino).toBe(ino);
  }
  expect(namesIn(`${dir}/old`)).toEqual(['volume.json']);
  expect((await run()).stdout).toContain('kind: PersistentVolume');
  expect(statSync(imageOf({ dir: `${dir}/old` })).ino).toBe(ino);
  expect(namesIn(dir)).toEqual(['old']);
}

async function killControllerAtEachStep(node, original) {
  const env = { ...(await lendKubeconfig(node)), ...ONE_THREAD };
  const start = () => startBeside(node, ['loopnas', 'controller', '--no-leader-election'], env);
  const storageClass = await makeClass();
  let controller = await start();
  const interrupt = async (step, act, whileDead = async () => {}) => {
    const killed = await killAt(controller, step);
    const result = await act();
    await killed();
    await whileDead(result);
    controller = await start();
    return result;
  };
  const visible = () => namesIn(storageClass.dir).filter((name) => !name.startsWith('.'));
  const onceNamed = { after: 'renameat2', isDone: () => visible().length > 0 };
  try {
    const steps = [
      ['flock', 'flock'], // probing the server's locks; locking the image
      ['pwrite64', 'unlink'], // writing the image; removing it
      ['renameat2', 'unlink:3'], // giving the volume its name; removing the record
      [onceNamed, 'rmdir'], // before the PV is made; removing the folder
    ];
    for (const [createStep, deleteStep] of steps) {
      let uuid;
      const claim = await interrupt(
        createStep,
        () => makeClaim(storageClass, '16Mi'),
        async () => {
          for (const name of visible()) {
            expect(namesIn(`${storageClass.dir}/${name}`)).toEqual(['disk-0.img', 'volume.json']);
            uuid = uuidOf({ dir: `${storageClass.dir}/${name}` });
          }
        },
      );
      const volume = await bound(claim, storageClass);
      expect(uuid !== undefined, createStep).toBe(createStep === onceNamed);
      expect(uuidOf(volume), 'a volume that had appeared is not made again').toBe(uuid ?? uuidOf(volume));
      expect(await damageIn(volume)).toBe('');
      expect(namesIn(storageClass.dir)).toEqual([volume.options.subDir]);

      await interrupt(deleteStep, () => remove(claim));
      await gone(volume.pv);
      expect(namesIn(storageClass.dir), deleteStep).toEqual([]);
    }

    // The volume has appeared but has no PV, and the claim is deleted while no controller runs.
    await gone(await interrupt(onceNamed, () => makeClaim(storageClass, '16Mi'), remove));
    expect(namesIn(storageClass.dir)).toEqual([]);

    const claim = await interrupt(
      'pwrite64:4',
      () => makeClaim(storageClass, '16Mi', cloneOf(original)),
      async () => expect(visible()).toEqual([]),
    );
    const clone = await bound(claim, storageClass);
    expect(await inVolume(node, clone, 'cat file')).toBe('data');
    expect(namesIn(storageClass.dir)).toEqual([clone.options.subDir]);

    const archiving = [
      ['image', 'unlink'], // the folder has its new name, and still our marker
      ['directory', 'renameat2'], // the record has the archive's name, and the folder not yet
    ];
    for (const [volumeType, step] of archiving) {
      const archived = await makeClass({ volumeType, onDelete: 'archive' });
      const volume = await makeVolume(archived, '16Mi');
      writeFileSync(`${volume.dir}/file`, 'data');
      await interrupt(step, () => remove(volume.claim));
      await gone(volume.pv);
      const name = `archived-${volume.options.subDir}`;
      expect(namesIn(archived.dir).filter((entry) => !entry.startsWith('.'))).toEqual([name]);
      expect(readFileSync(`${archived.dir}/${name}/file`, 'utf8')).toBe('data');
    }
  } finally {
    await controller.stop();
  }
}

let csiClass, forCsi, storageClass, forAgent, forClone;

beforeAll(async () => {
  storageClass = await makeClass();
  csiClass = await makeClass({ volumePlugin: 'csi' });
  forCsi = await makeVolume(csiClass);
  [forAgent, forClone] = await Promise.all([
    makeVolume(storageClass, '16Mi'),
    makeVolume(await makeClass(), '16Mi'),
  ]);
  await Promise.all([
    inVolume('node1', forAgent, 'echo data > file'),
    inVolume('node2', forClone, 'echo data > file'),
  ]);
  return stopController();
});

test.concurrent('kill -9 of the agent at each step of mount and unmount leaks nothing', () =>
  killAgentAtEachStep('node2', storageClass, forAgent),
);

test.concurrent(
  'kill -9 of the agent at each step of staging, publishing and growth through CSI leaks nothing',
  () => killCsiAtEachStep('node1', csiClass, forCsi),
);

test.concurrent('kill -9 of import at each step leaves the image whole, and a repeat finishes', () =>
  killImportAtEachStep('node2'),
);

// On node1, since the lab's own controller runs on the newer kernel.
test.concurrent('kill -9 of the controller at each step of create, clone, delete and archive converges', () =>
  killControllerAtEachStep('node1', forClone),
);
