// Walks through the main job in the lab, with the commands that a user would type.
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { labPackages, listMissingPackages } from '../lab/host/packages.ts';
import { labDir } from '../lab/host/paths.ts';
import { info, kubectl, samba, up, waitFor } from '../lab/index.ts';
import { requestedSettings } from '../lab/settings.ts';
import { writeSample } from '../support/markdown.ts';
import { pathWithPlugin, servePage } from '../lab/cluster/plugin.ts';

const { shareDir, testImage } = info();
const example = (name) => readFileSync(new URL(`../../manifests/example/${name}`, import.meta.url), 'utf8');
const transcript = [];
const print = (text) => (transcript.push(text), console.log(text));
const say = (text) => print(`\n== ${text}`);

async function show(command, input?) {
  print(`$ kubectl ${command}`);
  const { stdout } = await kubectl(command.split(' '), { input, env });
  print(stdout);
  return stdout;
}

async function runPodOn(node) {
  const pod = example('pod.yaml').replace('image: busybox', `image: ${testImage}`);
  await show('apply -f -', `${pod}  nodeName: ${node}\n`);
  await kubectl(['wait', '--for=condition=Ready', '--timeout=5m', 'pod/hello']);
  await waitFor("the pod's output", async () => (await kubectl(['logs', 'hello'])).stdout.includes('/data'));
  await show('logs hello');
}

function showShare(folder) {
  for (const name of readdirSync(`${shareDir}/${folder}`)) {
    const { size, blocks } = statSync(`${shareDir}/${folder}/${name}`);
    print(`${name}: ${size} bytes long, takes ${blocks / 2} KiB`);
  }
}

const missing = await listMissingPackages(labPackages(requestedSettings()));
console.log(`This demo starts a Samba server, a control plane and two nodes, in a network of their own.
It needs 8 GiB of memory, and puts up to 15 GiB in ${labDir}. The first time takes some minutes.
Debian packages that it installs, with no service started: ${missing.join(' ') || 'none'}

To remove it all:  npm run -s lab -- down; rm -r ${labDir}${missing.length > 0 ? `; apt-get autoremove --purge ${missing.join(' ')}` : ''}
`);
await up();
const env = { PATH: await pathWithPlugin() };
await kubectl(['delete', '--ignore-not-found', 'pod/hello', 'pvc/hello']);

say('A claim for 10 GiB becomes a sparse ext4 image on the share.');
await show('apply -f -', example('claim.yaml'));
await kubectl(['wait', '--for=jsonpath={.status.phase}=Bound', '--timeout=5m', 'pvc/hello']);
const folder = (await kubectl(['get', 'pvc/hello', '-o', 'jsonpath={.spec.volumeName}'])).stdout;
showShare(folder);

say('A pod on node1 mounts it, and notes the time of its start there.');
await runPodOn('node1');

say('The pod moves to node2, and finds what it wrote.');
await show('delete pod hello');
await runPodOn('node2');

say('A snapshot of the running volume is taken, its file is lost, and a rollback brings that back.');
const snapshot = (words) => show(`loopnas snapshot ${words}`);
await snapshot('create hello good');
await show('exec hello -- rm /data/starts');
await show('delete pod hello');
await waitFor(
  'the volume to be released',
  () => !readdirSync(`${shareDir}/${folder}`).some((name) => name.endsWith('.lock')),
);
await snapshot('rollback hello good');
await runPodOn('node2');

say('The class gets a repository on a second share. A backup goes there, and one file comes back.');
const { username, password, source, secretName } = info();
const stringData = {
  RESTIC_REPOSITORY: `${samba.secondSource}/backups`,
  RESTIC_PASSWORD: 'demo',
  username,
  password,
};
const parameters = { source, secretName, backupSecret: 'offsite' };
const items = [
  { apiVersion: 'v1', kind: 'Secret', metadata: { name: 'offsite', namespace: 'loopnas' }, stringData },
  {
    apiVersion: 'storage.k8s.io/v1',
    kind: 'StorageClass',
    metadata: { name: 'loopnas' },
    provisioner: 'loopnas',
    parameters,
  },
];
await show('apply --force -f -', JSON.stringify({ apiVersion: 'v1', kind: 'List', items }));
await show('loopnas backup create hello');
await show('loopnas files get hello starts --backup latest');

writeSample('demo', `${transcript.join('\n').trim()}\n`);
say('The lab is still up.');
console.log(`Explore:   npm run -s lab -- kubectl exec hello -- ls -l /data
           npm run -s lab -- ui          # serves the status page on this machine
           npm run -s lab -- --help
           ls ${shareDir}
Clean up:  npm run -s lab -- down`);
if (process.argv.includes('--ui')) await servePage();
