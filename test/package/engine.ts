import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { execa, type Options } from 'execa';
import { GenericContainer, getContainerRuntimeClient, type StartedTestContainer } from 'testcontainers';
import { installHostPackages, labPackages, testPackages } from '../lab/host/packages.ts';
import { waitFor } from '../lab/host/wait.ts';
import { buildImage, type ImageSource } from '../lab/images/build.ts';
import { podmanArgv } from '../lab/images/podman.ts';
import { currentSettings } from '../lab/settings.ts';

export interface Engine {
  /** Builds one of our Dockerfiles on the lab's bases, and gives the image's name in this engine. */
  build: (source: ImageSource) => Promise<string>;
  stop: () => Promise<void>;
}

/** Points testcontainers at Docker if it runs, and otherwise at a podman service of our own. */
export async function startEngine(): Promise<Engine> {
  await installHostPackages([...labPackages(currentSettings()), ...testPackages]);
  // The reaper's image would have to come from a registry. The tests stop their own containers.
  process.env.TESTCONTAINERS_RYUK_DISABLED = 'true';
  const hasDocker = !(await execa('docker', ['info'], { reject: false, timeout: 20_000 })).failed;
  return hasDocker ? useDocker() : startPodman();
}

/** Containers get no network but their own loopback, so the host's links and firewall stay as they are. */
export function container(image: string): GenericContainer {
  // podman's default limits are above what some machines allow, and then no container starts.
  const limit = { soft: 4096, hard: 4096 };
  return new GenericContainer(image).withUlimits({ nofile: limit, nproc: limit }).withNetworkMode('none');
}

/** Runs one of this machine's programs where it can reach a container's loopback. */
export async function inNetworkOf(
  target: StartedTestContainer,
  argv: string[],
  options: Options = {},
): Promise<unknown> {
  return execa('nsenter', [`--target=${await pidOf(target)}`, '--net', '--', ...argv], options);
}

/** This machine's id of a container's first process. */
export async function pidOf(target: StartedTestContainer): Promise<number> {
  const client = (await getContainerRuntimeClient()).container;
  return (await client.inspect(client.getById(target.getId()))).State.Pid;
}

function useDocker(): Engine {
  return {
    async build(source) {
      const image = await buildImage(source);
      const [program = '', ...flags] = podmanArgv;
      await execa(program, [...flags, 'save', image], { buffer: false }).pipe('docker', ['load']);
      return image;
    },
    stop: () => Promise.resolve(),
  };
}

async function startPodman(): Promise<Engine> {
  const folder = await mkdtemp(`${tmpdir()}/loopnas-podman-`);
  const socket = `${folder}/api.sock`;
  const [program = '', ...flags] = podmanArgv;
  const service = execa(program, [...flags, 'system', 'service', '--time=0', `unix://${socket}`], {
    reject: false,
    stdio: 'ignore',
  });
  await waitFor('podman to answer', () =>
    execa('curl', ['--fail', '--unix-socket', socket, 'localhost/_ping']),
  );
  process.env.DOCKER_HOST = `unix://${socket}`;
  return {
    build: buildImage,
    async stop() {
      service.kill();
      await service;
      await rm(folder, { recursive: true });
    },
  };
}
