// @module-tag long
// One story in order: the cluster is lost, loopnas is installed as the README says, then from the chart.
import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { execa } from 'execa';
import { afterAll, expect, test } from 'vitest';
import { copyManifests } from '../../lab/cluster/deploy.ts';
import { loopnasRepository } from '../../lab/images/names.ts';
import { controllerRequests, kubectl, samba, up, waitFor, wipeCluster } from '../../lab/index.ts';
import { renderChart } from '../../package/render.ts';
import { create, get, named, remove } from '../../support/api.ts';
import { readManual } from '../../support/manual.ts';
import { callShim, inVolume, mountJson, newTarget, PLUGIN_DIR, sh } from '../../support/nodes.ts';
import { deletePods, inPod, runPod } from '../../support/pods.ts';
import {
  bound,
  GiB,
  handOver,
  kubeletSettings,
  login,
  makeClaim,
  makeClass,
  makeSecret,
  makeVolume,
  unique,
} from '../../support/storage.ts';
import { agentOn, loopnas, rolledOut } from '../../support/workloads.ts';

const OLD_DRIVERS = ['juliohm/cifs', 'fstab/cifs', 'fnordian/cv'];
const image = { repository: loopnasRepository, tag: '0.2.0', pullPolicy: 'IfNotPresent' };

afterAll(async () => {
  await kubectl(['delete', 'namespace', 'storage', '--ignore-not-found']);
  await up();
});

async function followReadme() {
  const { cwd, follow } = await readManual(`${samba.source}/readme`);
  await follow('secret');
  await follow('manifests');
  await follow('pod');
  rmSync(cwd, { recursive: true });
}

async function applyChart(values) {
  await kubectl(['apply', '--force', '-f-'], { input: await renderChart({ image, ...values }) });
  await rolledOut();
}

test('after loopnas is removed with its namespace and installed again, a flex claim mounts as it is', async () => {
  const volume = await makeVolume(await makeClass(), '16Mi');
  await inVolume('node1', volume, 'echo kept > file');
  const sealed = await kubeletSettings(volume);
  await kubectl(['delete', '--kustomize', `${await copyManifests()}/manifests`]);
  await up();
  expect((await kubeletSettings(volume)).secret).not.toEqual(sealed.secret);
  const pod = await runPod('node2', { data: volume });
  expect(await inPod(pod, 'cat /data/file')).toBe('kept');
  await deletePods(pod);
});

test('after the cluster is lost, the README installs loopnas and restore brings the volumes back', async () => {
  const storageClass = await makeClass();
  const kinds = {
    flex: {},
    csi: { volumePlugin: 'csi', subDir: 'deep/${pvc.metadata.name}' },
    folder: { volumeType: 'directory' },
  };
  const volumes = {};
  for (const [name, parameters] of Object.entries(kinds)) {
    volumes[name] = await makeVolume(
      await makeClass({ source: storageClass.source, secretName: 'loopnas', ...parameters }),
    );
    await inVolume('node1', volumes[name], `echo ${name} > file`);
  }

  await wipeCluster();
  await followReadme();
  await waitFor("the example pod's output", async () =>
    /\/dev\/dm-\d+ +9\.\dG/.test((await kubectl(['logs', 'hello'])).stdout),
  );
  await remove(named('Pod', 'hello'));

  const { stdout } = await loopnas(['restore', storageClass.source, '--secret=nas']);
  await kubectl(['apply', '-f-'], { input: stdout });
  const pod = await runPod('node2', volumes);
  expect(await inPod(pod, 'cat /flex/file /csi/file /folder/file')).toBe('flex\ncsi\nfolder');
  expect((await get(volumes.flex.pv)).spec.persistentVolumeReclaimPolicy).toBe('Retain');
  await remove(pod);
});

test("the chart runs the main job, and the old drivers' PVs mount with their data", async () => {
  const [folder, name, fresh] = [unique('old'), unique('pv'), unique('pv')];
  const dir = `${samba.shareDir}/${folder}`;
  mkdirSync(`${dir}/files`, { recursive: true });
  writeFileSync(`${dir}/files/file`, 'from before\n');
  await execa('mkfs.ext4', ['-qd', `${dir}/files`, `${dir}/${name}`, '16M']);
  handOver(dir);
  await sh('node2', 'mkdir -p "$1"; echo "#!/bin/sh" > "$1/cifs"', `${PLUGIN_DIR}/fstab~cifs`);

  const classes = [{ name: 'from-chart', source: `${samba.source}/chart` }];
  await applyChart({ flex: { extraDrivers: OLD_DRIVERS }, credentials: login, classes });
  expect(await sh('node2', 'cat "$1/cifs"; rm -r "$1"', `${PLUGIN_DIR}/fstab~cifs`)).toBe('#!/bin/sh');
  expect(await (await agentOn('node2')).log()).toContain("is another program's driver");

  const bare = {
    source: `${samba.source}/${folder}`,
    cifsuser: login.username,
    cifspass: login.password,
    mountOptions: 'dir_mode=0700,file_mode=0600',
  };
  const oldVolume = async (driver, options, pvName = unique('pv')) => {
    const secretRef = options.cifsuser
      ? undefined
      : { name: (await makeSecret(login, driver)).metadata.name };
    const spec = {
      capacity: { storage: '1Gi' },
      accessModes: ['ReadWriteOnce'],
      flexVolume: { driver, fsType: 'cifs', secretRef, options },
    };
    await create({ kind: 'PersistentVolume', apiVersion: 'v1', metadata: { name: pvName }, spec });
    return bound(await makeClaim({ name: '' }, '1Gi', { volumeName: pvName }), { dir });
  };
  const volumes = {
    juliohm: await oldVolume('juliohm/cifs', {
      server: 'nas',
      share: `/loopnas/${folder}/files`,
      opts: 'sec=ntlm,vers=3.0',
      passwdMethod: 'env',
    }),
    fstab: await oldVolume('fstab/cifs', {
      networkPath: `${samba.source}/${folder}/files`,
      mountOptions: 'dir_mode=0755,file_mode=0644,noperm',
    }),
    fnordian: await oldVolume('fnordian/cv', bare, name),
    fresh: await oldVolume('fnordian/cv', bare, fresh),
    chart: await makeVolume(classes[0]),
  };
  const pod = await runPod('node1', volumes, { securityContext: { runAsUser: 33, fsGroup: 33 } });
  const script =
    'cat /juliohm/file /fstab/file /fnordian/file; stat -c %u:%g /juliohm/file; for d in juliohm fstab fnordian fresh chart; do touch /$d/new; done';
  expect(await inPod(pod, script)).toBe(`${'from before\n'.repeat(3)}33:33`);
  expect((await execa('stat', ['-c%s', `${dir}/${fresh}`])).stdout).toBe(String(GiB));

  const json = mountJson({ options: { ...bare, 'kubernetes.io/pvOrVolumeName': name } }, { secret: null });
  expect(await sh('node2', '"$1/fnordian~cv/cv" mount "$2" "$3"', PLUGIN_DIR, newTarget(), json)).toContain(
    'in use by another node',
  );
  await remove(pod);
});

test('with flex off, the agent serves pods through CSI', async () => {
  const classes = [{ name: 'csi-only', source: `${samba.source}/chart` }];
  await applyChart({ flex: { enabled: false }, credentials: { existingSecret: 'nas' }, classes });
  const volume = await makeVolume(classes[0]);
  const pod = await runPod('node1', { data: volume });
  expect(await inPod(pod, 'echo hello > /data/file; cat /data/file')).toBe('hello');
  expect((await callShim('node1', ['unmount', newTarget()])).message).toContain('not running');
  await remove(pod);
});

// Here, since this cluster has no claims left over that fail and are retried.
test('an idle controller asks the API server for nothing but its watches and its Lease', async () => {
  const before = (await controllerRequests()).length;
  const idle = await waitFor('all watches, and ten times the Lease, to be renewed', async () => {
    const requests = (await controllerRequests()).slice(before);
    const watches = requests.filter((request) => request.startsWith('watch'));
    return new Set(watches).size >= 7 && requests.length >= 17 && requests;
  });
  const watched = [
    'persistentvolumeclaims',
    'persistentvolumes',
    'storageclasses',
    'customresourcedefinitions',
    'pods',
    'nodes',
    'secrets',
  ];
  expect(new Set(idle)).toEqual(
    new Set(['update leases', ...watched.map((resource) => `watch ${resource}`)]),
  );
});

test('installed in another namespace, on a host whose /usr is read-only, loopnas serves pods', async (context) => {
  // The kubelet would make the plugin directory itself again, while it is being removed.
  await sh('node1', 'rm -r "$1"/*; mount --bind /usr /usr; mount -o remount,bind,ro /usr', PLUGIN_DIR);
  context.onTestFinished(() => sh('node1', 'umount -l /usr; systemctl restart kubelet'));
  await kubectl([
    '-n',
    'loopnas',
    'delete',
    'ds/loopnas-agent',
    'deploy/loopnas-controller',
    '--cascade=foreground',
  ]);
  await create({ apiVersion: 'v1', ...named('Namespace', 'storage') });
  await makeSecret(login, 'Opaque', 'elsewhere', 'storage');
  const inStorage = (...args) => kubectl(['-n', 'storage', ...args]);
  await kubectl(['apply', '--force', '-f-'], { input: await renderChart({ image }, '--namespace=storage') });
  for (const workload of ['ds/loopnas-agent', 'deploy/loopnas-controller'])
    await inStorage('rollout', 'status', workload, '--timeout=6m');

  const storageClass = await makeClass({ volumePlugin: 'csi', secretName: 'elsewhere' });
  const pod = await runPod('node1', { data: await makeVolume(storageClass) });
  expect(await inPod(pod, 'echo hello > /data/file; cat /data/file')).toBe('hello');
  const ls = await inStorage(
    'exec',
    'deploy/loopnas-controller',
    '--',
    'loopnas',
    'ls',
    storageClass.source,
    '--secret=elsewhere',
  );
  expect(ls.stdout).toContain('node1');
  const logs = await inStorage('logs', '-l', 'app.kubernetes.io/component=agent', '--tail=-1');
  expect(logs.stdout).toMatch(/cannot serve loopnas\/smb from .* is read-only/);
  await deletePods(pod);
});
