import { Argument, Command } from 'commander';
import { servePage } from './cluster/plugin.ts';
import { report } from './host/progress.ts';
import { isRoot, rerunAsRoot } from './host/root.ts';
import * as lab from './index.ts';
import { requireLab } from './network/namespace.ts';

const passThrough = { stdio: 'inherit', reject: false } as const;

try {
  if (isRoot()) await defineProgram().parseAsync();
  else process.exitCode = await rerunAsRoot();
} catch (error) {
  report(error instanceof Error ? error.message : String(error));
  process.exitCode = 1;
}

function defineProgram(): Command {
  const program = new Command('lab')
    .description('Samba and a two-node Kubernetes cluster on this machine')
    .enablePositionalOptions()
    .hook('preAction', (_, command) => {
      if (!['up', 'down'].includes(command.name())) requireLab();
    });
  program
    .command('up')
    .description('start or repair the lab, with loopnas built from this checkout')
    .option('--bare', 'leave out loopnas')
    .option('--from <dir>', 'roll out the loopnas of another checkout, with its own Dockerfile and manifests')
    .action((options: lab.UpOptions) => lab.up(options));
  program.command('down').description('remove all that up started').action(lab.down);
  program
    .command('info')
    .description('print the share, the Secret and the test image as JSON')
    .action(() => console.log(JSON.stringify(lab.info(), undefined, 2)));
  program.command('ui').description('serve the status page on this machine').action(servePage);
  addRunners(program);
  addNodeCommands(program);
  addSambaCommands(program.command('smb').description('control the Samba server').enablePositionalOptions());
  return program;
}

function addRunners(program: Command): void {
  const add = (name: string, description: string): Command =>
    program
      .command(name)
      .description(description)
      .helpOption(false)
      .allowUnknownOption()
      .passThroughOptions();
  add('kubectl', "run kubectl as the cluster's admin")
    .argument('[args...]')
    .action((args: string[]) => exitLike(lab.kubectl(args, passThrough)));
  add('helm', "run helm as the cluster's admin")
    .argument('[args...]')
    .action((args: string[]) => exitLike(lab.helm(args, passThrough)));
  add('run', "run a command on this machine, in the lab's network")
    .argument('<command...>')
    .action((argv: string[]) => exitLike(lab.inLab(argv, passThrough)));
  add('exec', 'run a command as root on a node')
    .addArgument(nodeArgument())
    .argument('<command...>')
    .action((node: lab.NodeName, argv: string[]) =>
      exitLike(lab.exec(node, argv[0] === '--' ? argv.slice(1) : argv, passThrough)),
    );
}

function addNodeCommands(program: Command): void {
  const add = (name: string, description: string, action: (node: lab.NodeName) => Promise<void>): Command =>
    program
      .command(name)
      .description(description)
      .addArgument(nodeArgument())
      .action((node: lab.NodeName) => action(node));
  add('cut', 'take a node off the network', lab.cut);
  add('heal', 'put a node back on the network', lab.heal);
  add('crash', "pull a node's power", lab.crash);
  add('shutdown', 'power a node off in good order', lab.shutdown);
  add('boot', 'start a node again', lab.boot);
}

function addSambaCommands(smb: Command): void {
  smb.command('stop').description('kill the server').action(lab.samba.stop);
  smb.command('start').description('start it again').action(lab.samba.start);
  smb
    .command('user <name> <password>')
    .description('add a user who may write the share, or set the password')
    // A password may start with a dash.
    .passThroughOptions()
    .action((name: string, password: string) => lab.samba.setUser(name, password));
}

function nodeArgument(): Argument {
  return new Argument('<node>').choices(lab.nodeNames);
}

async function exitLike(subprocess: Promise<{ exitCode?: number }>): Promise<void> {
  process.exitCode = (await subprocess).exitCode ?? 1;
}
