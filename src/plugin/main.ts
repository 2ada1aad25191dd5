// `kubectl loopnas`: runs each command in the pod where it belongs, through the user's own kubectl.
import { readFile } from 'node:fs/promises';
import { execa } from 'execa';
import manifest from '../../package.json' with { type: 'json' };
import { messageOf, Problem } from '../base/errors.ts';
import { takeOption } from './flags.ts';
import { Cluster } from './cluster.ts';
import { openPage } from './ui.ts';

const HELP = `
Flags of the kubectl plugin, for any command:
  -n, --namespace <name>  of a claim that is named without one (default: the context's)
  --context <name>        as for kubectl
  --kubeconfig <file>     as for kubectl
  --on <node>             run it in that node's agent, for stat and doctor`;

async function main(words: string[]): Promise<number> {
  const cluster = new Cluster(
    ['--context', '--kubeconfig'].flatMap((flag) => takeOption(words, flag)?.replace(/^/, `${flag}=`) ?? []),
  );
  const [namespace, node] = [takeOption(words, '--namespace', '-n'), takeOption(words, '--on')];
  const [name = 'help'] = words;
  const wantsHelp = ['help', '--help', '-h'].some(
    (word) => word === name || (word !== 'help' && words.includes(word)),
  );
  if (name === '--version') return (console.log(manifest.version), 0);
  if (['controller', 'agent', 'mover'].includes(name) && !wantsHelp)
    throw new Problem(
      'invalid',
      `${name} is what a pod of loopnas runs: install the chart or the manifests instead`,
    );
  if (name === 'ui' && !wantsHelp) return openPage(cluster, words.slice(1));

  // The file is on this machine, and its password must not be an argument.
  const file = takeOption(words, '--credentials');
  const input = file === undefined ? undefined : file === '-' ? process.stdin : await readFile(file);
  const [pod, claimNamespace] = await Promise.all([
    node !== undefined || (name === 'stat' && !wantsHelp)
      ? cluster.findAgent(node)
      : cluster.findController(),
    namespace ?? (name === 'status' ? '' : cluster.namespace()),
  ]);
  const end = words.includes('--') ? words.indexOf('--') : words.length;
  const command = [
    ...(claimNamespace ? ['env', `LOOPNAS_CLAIM_NAMESPACE=${claimNamespace}`] : []),
    ...[
      'loopnas',
      ...(words.length === 0 ? ['help'] : words.toSpliced(end, 0, ...(input ? ['--credentials=-'] : []))),
    ],
  ];
  const { exitCode = 1 } = await execa(
    'kubectl',
    cluster.execWords(pod, command, { hasInput: Boolean(input) }),
    {
      ...{ input, stdout: 'inherit', stderr: [withoutExitLine, 'inherit'], buffer: false, reject: false },
    },
  );
  if (wantsHelp) console.log(HELP);
  return exitCode;
}

/** kubectl adds this line to each failure, and passes the code on too. */
function* withoutExitLine(line: unknown): Generator<unknown> {
  if (!/^command terminated with exit code \d+$/.test(String(line))) yield line;
}

main(process.argv.slice(2)).then(
  (exitCode) => (process.exitCode = exitCode),
  (error: unknown) => {
    console.error(`kubectl loopnas: ${messageOf(error)}`);
    process.exitCode = 1;
  },
);
