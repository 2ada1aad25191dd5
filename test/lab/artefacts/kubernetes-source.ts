import { mkdir, readFile, writeFile } from 'node:fs/promises';
import path from 'node:path';
import { execa } from 'execa';
import { cachePath } from '../host/paths.ts';
import { downloadSource } from './apt.ts';
import type { Recipe } from './cache.ts';

const version = 'v1.20.2';
const module = 'k8s.io/kubernetes';
const buildFlags = ['-trimpath', '-tags', 'providerless,dockerless', '-gcflags=all=-dwarf=false'];
const dialSites = [
  'pkg/kubelet/pluginmanager/operationexecutor/operation_generator.go',
  'pkg/volume/csi/csi_client.go',
];

/** The only Kubernetes that Debian has, for machines without micromamba. */
export const sourceRecipe = (programs: string[]): Recipe => ({
  name: 'kubernetes',
  title: `Building Kubernetes ${version} from Debian's source (once, 5 to 8 minutes)`,
  inputs: { version, programs, buildFlags, dialSites },
  async build(out, gopath) {
    const tree = `${gopath}/src/${module}`;
    await mkdir(tree, { recursive: true });
    await execa('tar', [
      '-xf',
      await downloadSource('kubernetes', gopath),
      '--strip-components=1',
      '-C',
      tree,
    ]);
    for (const file of dialSites) await patchAuthority(`${tree}/${file}`);
    await generateOpenApi(gopath);
    const linkFlags = `-ldflags=-s -w ${versionFlags().join(' ')}`;
    const packages = programs.map((name) => `./cmd/${name}`);
    await runInTree(gopath, 'go', ['build', ...buildFlags, linkFlags, '-o', `${out}/`, ...packages]);
  },
});

/**
 * Before 1.26 the kubelet sends a socket's path as the HTTP/2 `:authority`, which Node refuses.
 * This is the fix that upstream made.
 */
async function patchAuthority(file: string): Promise<void> {
  const option = 'grpc.WithInsecure(),';
  const source = await readFile(file, 'utf8');
  if (!source.includes(option)) throw new Error(`Expected to find ${option} in ${file}.`);
  await writeFile(file, source.replace(option, `${option} grpc.WithAuthority("localhost"),`));
}

/** The API server needs generated code that the source archive leaves out. */
async function generateOpenApi(gopath: string): Promise<void> {
  const generator = `${gopath}/openapi-gen`;
  const generatorSource = './vendor/k8s.io/kube-openapi/cmd/openapi-gen';
  await runInTree(gopath, 'go', ['build', ...buildFlags, '-o', generator, generatorSource]);

  const search = ['-rlF', '--include=*.go', '+k8s:openapi-gen=', 'cmd', 'pkg', 'plugin', 'staging'];
  const packages = (await runInTree(gopath, 'grep', search))
    .split('\n')
    .filter((file) => !/code-generator|sample-apiserver/.test(file))
    .map((file) => `${module}/${path.dirname(file).replace(/^staging\/src/, 'vendor')}`);
  await runInTree(gopath, generator, [
    `--input-dirs=${[...new Set(packages)].sort().join(',')}`,
    `--output-base=${gopath}/src`,
    `--output-package=${module}/pkg/generated/openapi`,
    '--output-file-base=zz_generated.openapi',
    '--go-header-file=hack/boilerplate/boilerplate.generatego.txt',
    '--report-filename=/dev/null',
  ]);
}

function versionFlags(): string[] {
  const [gitMajor, gitMinor] = version.slice(1).split('.');
  return Object.entries({ gitVersion: version, gitMajor, gitMinor }).map(
    ([name, value]) => `-X ${module}/vendor/k8s.io/component-base/version.${name}=${value}`,
  );
}

async function runInTree(gopath: string, program: string, args: string[]): Promise<string> {
  const env = {
    GOPATH: gopath,
    // The generator reads the standard library's source, and -trimpath makes it forget where that is.
    GOROOT: (await execa('go', ['env', 'GOROOT'])).stdout,
    // Kept, so that a build that was killed goes on where it stopped.
    GOCACHE: cachePath('go-cache'),
    GO111MODULE: 'off',
    GOFLAGS: '',
    CGO_ENABLED: '0',
    // The compiler trades memory for less time collecting garbage.
    GOGC: '300',
  };
  return (await execa(program, args, { cwd: `${gopath}/src/${module}`, env })).stdout;
}
