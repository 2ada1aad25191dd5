import { appendFileSync, cpSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { parse, parseAllDocuments } from 'yaml';
import { clientsDir, ensureClients } from '../lab/artefacts/clients.ts';
import { putFiles } from '../lab/host/files.ts';
import { installHostPackages } from '../lab/host/packages.ts';
import { chartDir, manifestsDir, renderChart, renderPlainManifests, runClient } from './render.ts';

const objectsIn = (text) =>
  parseAllDocuments(text)
    .map((document) => document.toJS())
    .filter(Boolean);
const find = (objects, kind) => objects.find((object) => object.kind === kind);
const agentEnv = (objects) =>
  Object.fromEntries(
    find(objects, 'DaemonSet').spec.template.spec.containers[0].env.map(({ name, value }) => [name, value]),
  );

test('the plain manifests are what the chart renders; `npm run manifests` writes them', async () => {
  for (const [path, text] of await renderPlainManifests())
    expect(readFileSync(path, 'utf8'), path).toBe(text);
});

test("the chart passes helm lint, and has the package's version", async () => {
  expect(await runClient('helm', ['lint', '--strict', chartDir])).toContain('0 chart(s) failed');
  const { version } = JSON.parse(readFileSync(`${manifestsDir}/../package.json`, 'utf8'));
  expect(parse(readFileSync(`${chartDir}/Chart.yaml`, 'utf8'))).toMatchObject({
    version,
    appVersion: version,
  });
});

test.for([
  ['k3s', '/var/lib/kubelet', '/usr/libexec/kubernetes/kubelet-plugins/volume/exec'],
  ['k0s', '/var/lib/k0s/kubelet', '/usr/libexec/k0s/kubelet-plugins/volume/exec'],
  [
    'microk8s',
    '/var/snap/microk8s/common/var/lib/kubelet',
    '/usr/libexec/kubernetes/kubelet-plugins/volume/exec',
  ],
  ['rke2', '/var/lib/kubelet', '/var/lib/kubelet/volumeplugins'],
  ['talos', '/var/lib/kubelet', undefined],
])('the preset for %s has its directories', async ([distribution, kubelet, plugins]) => {
  const objects = objectsIn(
    await renderChart({ distribution, classes: [{ name: 'nas', source: '//nas/vols' }] }),
  );
  const { volumes } = find(objects, 'DaemonSet').spec.template.spec;
  expect(volumes.find(({ name }) => name === 'kubelet').hostPath.path).toBe(kubelet);
  expect(agentEnv(objects)).toMatchObject(
    plugins ? { LOOPNAS_PLUGIN_DIR: plugins } : { LOOPNAS_FLEX: 'off' },
  );
  expect(find(objects, 'StorageClass').parameters.volumePlugin).toBe(plugins ? undefined : 'csi');
});

test('credentials become a Secret that outlives the release, and monitoring can be turned on', async () => {
  const values = {
    credentials: { username: 'kim', password: 'a,"b' },
    classes: [{ name: 'nas', source: '\\\\nas\\vols' }],
    podMonitor: { enabled: true },
    prometheusRule: { enabled: true },
  };
  const objects = objectsIn(await renderChart(values));
  expect(find(objects, 'Secret')).toMatchObject({
    metadata: { annotations: { 'helm.sh/resource-policy': 'keep' } },
    data: { password: btoa('a,"b') },
  });
  expect(find(objects, 'StorageClass').parameters).toEqual({
    source: '\\\\nas\\vols',
    secretName: 'loopnas-credentials',
    secretNamespace: 'loopnas',
  });
  expect(find(objects, 'PodMonitor').spec.podMetricsEndpoints).toEqual([{ port: 'http' }]);
  expect(find(objects, 'PrometheusRule').spec.groups[0].rules).toHaveLength(10);
});

test.for([{ replacePods: false }, { extraArgs: ['--replace-pods=off'] }])(
  'with %j the controller may neither delete pods nor see nodes',
  async (controller) => {
    const summary = async (values) => {
      const objects = objectsIn(await renderChart(values));
      const { containers, tolerations } = find(objects, 'Deployment').spec.template.spec;
      const rights = objects
        .filter(({ kind }) => kind === 'ClusterRole')
        .flatMap(({ rules = [] }) => rules)
        .flatMap(({ resources, verbs }) => verbs.map((verb) => `${verb} ${resources}`));
      return {
        flag: containers[0].args.findLast((word) => word.startsWith('--replace-pods')),
        rights: rights.filter((right) => /(create|delete|patch) pods|nodes|statefulsets/.test(right)),
        leavesAfter: tolerations?.[0].tolerationSeconds,
      };
    };
    expect(await summary({})).toEqual({
      flag: '--replace-pods=on',
      rights: [
        'patch pods/status',
        'delete pods',
        'list nodes',
        'watch nodes',
        'create pods',
        'patch statefulsets',
      ],
      leavesAfter: 20,
    });
    expect(await summary({ controller })).toEqual({ flag: '--replace-pods=off', rights: [] });
  },
);

test("the controller can find an agent's port and key in its pod, and cannot enter any pod", async () => {
  const objects = objectsIn(await renderChart({ agent: { port: 9000 } }));
  const { initContainers, containers } = find(objects, 'DaemonSet').spec.template.spec;
  const tmp = { name: 'tmp', mountPath: '/tmp' };
  expect(initContainers).toMatchObject([
    { name: 'make-key', image: containers[0].image, volumeMounts: [tmp] },
  ]);
  expect(containers).toMatchObject([{ name: 'agent', ports: [{ name: 'http', containerPort: 9000 }] }]);
  expect(containers[0].args).toContain('--http-port=9000');
  expect(containers[0].volumeMounts).toContainEqual(tmp);
  const resources = objects.flatMap(({ rules = [] }) => rules).flatMap((rule) => rule.resources);
  // The logs are those of its own namespace, for the movers' progress.
  expect(resources.filter((name) => name.startsWith('pods/'))).toEqual(['pods/status', 'pods/log']);
});

test('the admission policy is there from Kubernetes 1.30, and covers the old drivers too', async () => {
  const policyOn = async (version, values = {}) =>
    find(objectsIn(await renderChart(values, `--kube-version=${version}`)), 'ValidatingAdmissionPolicy');
  expect(
    (await policyOn('1.30.0', { flex: { extraDrivers: ['juliohm/cifs'] } })).spec.variables[0].expression,
  ).toBe('["loopnas/smb","loopnas/directory","juliohm/cifs"]');
  expect(await policyOn('1.29.9')).toBeUndefined();
  expect(await policyOn('1.34.0', { inlineVolumes: { requireLabel: false } })).toBeUndefined();
});

test("in another namespace, a class's Secret is looked for there", async () => {
  const classes = [{ secretName: 'nas' }, { secretName: 'nas', secretNamespace: 'other' }, {}].map(
    (parameters, index) => ({ name: `nas-${index}`, source: '//nas/vols', parameters }),
  );
  const values = { credentials: { existingSecret: 'login' }, classes };
  const objects = objectsIn(await renderChart(values, '--namespace=storage'));
  expect(
    objects.flatMap(({ parameters }) =>
      parameters ? `${parameters.secretNamespace}/${parameters.secretName}` : [],
    ),
  ).toEqual(['storage/nas', 'other/nas', 'storage/login']);
});

test('as a subchart it follows `enabled`, and it advises against CSI before 1.29', async ({
  onTestFinished,
}) => {
  const parent = mkdtempSync(`${tmpdir()}/loopnas-parent-`);
  onTestFinished(() => rmSync(parent, { recursive: true }));
  cpSync(chartDir, `${parent}/charts/loopnas`, { recursive: true });
  const dependencies = [{ name: 'loopnas', version: '*', condition: 'loopnas.enabled' }];
  await putFiles(parent, {
    'Chart.yaml': JSON.stringify({ apiVersion: 'v2', name: 'parent', version: '1.0.0', dependencies }),
    // `helm template` does not show a chart's notes.
    'templates/advice.yaml':
      '{{ with .Subcharts.loopnas }}advice: {{ include "loopnas.pluginAdvice" . | quote }}{{ end }}',
  });
  const render = (enabled, version) =>
    runClient('helm', ['template', parent, `--set=loopnas.enabled=${enabled}`, `--kube-version=${version}`]);
  expect(await render(false, '1.34.0')).not.toContain('loopnas-agent');
  expect(await render(true, '1.29.0')).toMatch(/loopnas-agent.*advice: ""/s);
  expect(await render(true, '1.28.9')).toContain('CSI needs Kubernetes 1.29');
});

test.for([
  [{ distribution: 'k4s' }, 'distribution'],
  [{ classes: [{ name: 'nas' }] }, 'source'],
  [{ imgae: {} }, 'imgae'],
  [{ flex: { enabled: false }, csi: { enabled: false } }, 'turn one on'],
])('the values %j are refused', ([values, cause]) => expect(renderChart(values)).rejects.toThrow(cause));

test.for(['flex', 'csi'])(
  "the patch that turns %s off gives the chart's agent",
  async (plugin, { onTestFinished }) => {
    const copy = mkdtempSync(`${tmpdir()}/loopnas-manifests-`);
    onTestFinished(() => rmSync(copy, { recursive: true }));
    cpSync(manifestsDir, copy, { recursive: true });
    appendFileSync(`${copy}/kustomization.yaml`, `patches:\n  - path: without-${plugin}.yaml\n`);
    const summary = (text) => {
      const { volumes, containers } = find(objectsIn(text), 'DaemonSet').spec.template.spec;
      return [volumes, containers[0].env, containers[0].volumeMounts].map((list) =>
        list.toSorted((a, b) => a.name.localeCompare(b.name)),
      );
    };
    expect(summary(await runClient('kubectl', ['kustomize', copy]))).toEqual(
      summary(await renderChart({ [plugin]: { enabled: false } })),
    );
  },
);

test("the alerts fire when they should, and the dashboard's queries are valid PromQL", async () => {
  await installHostPackages(['prometheus']); // for promtool
  expect(
    (await execa('promtool', ['test', 'rules', `${import.meta.dirname}/alerts-test.yaml`])).stdout,
  ).toContain('SUCCESS');
  const { panels } = JSON.parse(readFileSync(`${chartDir}/monitoring/dashboard.json`, 'utf8'));
  const rules = panels
    .flatMap(({ targets }) => targets)
    .map(({ expr }, index) => ({ record: `query${index}`, expr }));
  const input = JSON.stringify({ groups: [{ name: 'dashboard', rules }] });
  expect((await execa('sh', ['-c', 'cat | promtool check rules /dev/stdin'], { input })).stdout).toContain(
    `SUCCESS: ${rules.length} rules`,
  );
});

test('the files of a release name its image, and a wrong version makes none', async ({ onTestFinished }) => {
  const out = mkdtempSync(`${tmpdir()}/loopnas-release-`);
  onTestFinished(() => rmSync(out, { recursive: true }));
  await ensureClients();
  const make = (version) =>
    execa('sh', [`${manifestsDir}/../scripts/release-files.sh`, 'ghcr.io/example/nas', version, out], {
      env: { PATH: `${clientsDir}:${process.env.PATH}` },
    });
  await expect(make('99.0.0')).rejects.toThrow("The chart's version is not 99.0.0");
  const { version } = parse(readFileSync(`${chartDir}/Chart.yaml`, 'utf8'));
  await make(version);
  const installed = readFileSync(`${out}/install.yaml`, 'utf8');
  expect(objectsIn(installed)[0].kind).toBe('Namespace');
  for (const text of [installed, await runClient('helm', ['template', `${out}/loopnas-${version}.tgz`])])
    expect(text.match(/(?<=image: ['"]?)[^'"\s]+/g)).toEqual(Array(3).fill(`ghcr.io/example/nas:${version}`));
});

test.for(['backupSecret', 'encryptionSecret'])(
  "a class with a %s still gets the chart's login",
  async (key) => {
    const classes = [{ name: 'a', source: '//nas/a', parameters: { [key]: 'other' } }];
    const objects = objectsIn(await renderChart({ credentials: { existingSecret: 'nas' }, classes }));
    expect(find(objects, 'StorageClass').parameters).toMatchObject({ secretName: 'nas', [key]: 'other' });
  },
);
