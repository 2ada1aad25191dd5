// Walks through the main job in the lab, with the commands that a user would type.
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { info, kubectl, up, waitFor } from '../lab/index.ts';

const { shareDir, testImage } = info();
const example = (name) => readFileSync(new URL(`../../manifests/example/${name}`, import.meta.url), 'utf8');
const say = (text) => console.log(`\n== ${text}`);

async function show(command, input?) {
  console.log(`$ kubectl ${command}`);
  const { stdout } = await kubectl(command.split(' '), { input });
  console.log(stdout);
  return stdout;
}

async function runPodOn(node) {
  await show(
    'apply -f -',
    `${example('pod.yaml').replace('image: busybox', `image: ${testImage}`)}  nodeName: ${node}\n`,
  );
  await show('wait --for=condition=Ready --timeout=5m pod/hello');
  await waitFor("the pod's output", async () => (await kubectl(['logs', 'hello'])).stdout.includes('/data'));
  await show('logs hello');
}

function showShare(folder) {
  for (const name of readdirSync(`${shareDir}/${folder}`)) {
    const { size, blocks } = statSync(`${shareDir}/${folder}/${name}`);
    console.log(`${folder}/${name}: ${size} bytes long, takes ${blocks / 2} KiB`);
  }
}

say('Starting the lab: Samba, a control plane and two nodes. The first time takes some minutes.');
await up();
await kubectl(['delete', '--ignore-not-found', 'pod/hello', 'pvc/hello']);
await show('-n loopnas get pods -o wide');

say('A claim for 10 GiB becomes a sparse ext4 image on the share.');
await show('apply -f -', example('claim.yaml'));
await show('wait --for=jsonpath={.status.phase}=Bound --timeout=5m pvc/hello');
const folder = (await kubectl(['get', 'pvc/hello', '-o', 'jsonpath={.spec.volumeName}'])).stdout;
showShare(folder);

say('A pod on node1 mounts it, and notes the time of its start there.');
await runPodOn('node1');
await show('-n loopnas exec deploy/loopnas-controller -- loopnas ls loopnas');

say('The pod moves to node2, and finds what it wrote.');
await show('delete pod hello');
await runPodOn('node2');
showShare(folder);

say('A snapshot of the running volume is taken, its file is lost, and a rollback brings that back.');
const snapshot = (words) => show(`-n loopnas exec deploy/loopnas-controller -- loopnas snapshot ${words}`);
await snapshot('create loopnas default/hello good');
await show('exec hello -- find /data -type f -print -delete');
await show('delete pod hello');
await waitFor(
  'the volume to be released',
  () => !readdirSync(`${shareDir}/${folder}`).some((name) => name.endsWith('.lock')),
);
await snapshot('rollback loopnas default/hello good');
await snapshot(`ls loopnas ${folder}`);
await runPodOn('node2');

say('The lab is still up.');
console.log(`Explore:   npm run -s lab -- kubectl exec hello -- ls -l /data
           npm run -s lab -- kubectl -n loopnas exec deploy/loopnas-controller -- loopnas doctor loopnas
           npm run -s lab -- --help
           ls ${shareDir}
Clean up:  npm run -s lab -- down`);
