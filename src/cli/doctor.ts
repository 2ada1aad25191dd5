import { Command } from 'commander';
import { messageOf } from '../base/errors.ts';
import { LOOPNAS } from '../base/names.ts';
import { hasCluster } from '../kube/client.ts';
import { SharePool } from '../share/pool.ts';
import { checkConnection } from './doctor/connection.ts';
import { checkFiles } from './doctor/files.ts';
import { check, failure, ok, type Finding, type Report } from './doctor/finding.ts';
import { checkHost, checkNode } from './doctor/node.ts';
import { addNodeOptions, type NodeOptions } from './support/node-options.ts';
import { outputOption, printJson } from './support/output.ts';
import {
  addShareOptions,
  resolveShare,
  SOURCE_HELP,
  type NamedShare,
  type ShareOptions,
} from './support/share-options.ts';

interface Options extends ShareOptions, NodeOptions {
  output: string;
  node?: boolean;
}

const exitCodes = { ok: 0, fail: 1, warn: 2 };

export const command = addNodeOptions(addShareOptions(new Command('doctor'), `doctor ${LOOPNAS}`))
  .summary('check a share or a node, and say how to mend it')
  .description(
    'Check a share by trying it, or with no source check this node. Exits with 0 if all is well, 1 if something does not work, and 2 if there are only warnings.',
  )
  .argument('[source]', SOURCE_HELP)
  .option('--node', 'check this node as well as the share')
  .addOption(outputOption())
  .addHelpText('after', '\nTo check a node:\n  kubectl loopnas --on NODE doctor')
  .action(run);

async function run(given: string | undefined, options: Options): Promise<void> {
  // The controller's pod has no node to check, so there the usual class is meant.
  const source = given ?? (process.env.POD_NAMESPACE && hasCluster() && !options.node ? LOOPNAS : undefined);
  const findings: Finding[] = [];
  const report: Report = (finding) => {
    findings.push(finding);
    const { status, check: name, detail, remedy } = finding;
    if (options.output !== 'json')
      console.log(
        `${status.toUpperCase().padEnd(4)}  ${name.padEnd(18)}  ${detail}${remedy ? `. Remedy: ${remedy}` : ''}`,
      );
  };

  const canMount = await checkHost(report);
  if (!source || options.node) await checkNode(report, options);
  if (source && canMount) await checkShare(report, source, options);

  const status =
    (['fail', 'warn'] as const).find((bad) => findings.some((finding) => finding.status === bad)) ?? 'ok';
  if (options.output === 'json') printJson({ status, findings });
  process.exitCode = exitCodes[status];
}

async function checkShare(report: Report, source: string, options: Options): Promise<void> {
  let named: NamedShare | undefined;
  await check(report, 'settings', async () => {
    named = await resolveShare(source, options);
    return ok(
      named.volumeClass ? `from the StorageClass ${named.volumeClass.name}` : 'from the command line',
    );
  });
  if (!named || !(await checkConnection(report, named.access))) return;
  const pool = new SharePool();
  await pool
    .use(named.access, (mounted) => checkFiles(report, mounted, pool))
    .catch((error: unknown) => report({ check: 'access', ...failure(messageOf(error)) }));
}
