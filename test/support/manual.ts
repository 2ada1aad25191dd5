// The manual's own commands. A comment above each block says `test: NAME`, or `not run: REASON`.
import { cpSync, mkdtempSync, readFileSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { buildImage, loopnasSource } from '../lab/images/build.ts';
import { loopnasRepository } from '../lab/images/names.ts';
import { pushImage } from '../lab/images/registry.ts';
import { info, inLab, nodeNames } from '../lab/index.ts';
import { blockOf, writeSample } from './markdown.ts';
import { sh } from './nodes.ts';
import { checkoutDir } from './package.ts';
import { pathWithPlugin } from '../lab/cluster/plugin.ts';
import { login } from './storage.ts';

/** Does what the README leaves to its reader, and gives a function that runs a block in a copy of the manifests. */
export async function readManual(share, { programs = [], ...variables } = {}) {
  const cwd = mkdtempSync(`${tmpdir()}/loopnas-reader-`);
  cpSync(`${checkoutDir}/manifests`, `${cwd}/manifests`, { recursive: true });
  const pod = `${cwd}/manifests/example/pod.yaml`;
  writeFileSync(pod, readFileSync(pod, 'utf8').replace('image: busybox', `image: ${info().testImage}`));
  await publish('0.2.0');

  const env = {
    IMAGE: loopnasRepository,
    SHARE: share,
    SMB_USER: login.username,
    SMB_PASSWORD: login.password,
    ...variables,
    PATH: [...programs, await pathWithPlugin()].join(':'),
  };
  const run = async (script) => (await inLab(['bash', '-eo', 'pipefail', '-c', script], { cwd, env })).stdout;
  const follow = async (name) => {
    const commands = blockOf(name).match(/(?<=^\$ ).*/gm);
    if (!commands) return run(blockOf(name));
    let transcript = '';
    for (const command of commands) transcript += `$ ${command}\n${await run(command)}\n`;
    writeSample(name, transcript);
    return transcript;
  };
  return { cwd, follow };
}

export async function publish(tag) {
  const image = `${loopnasRepository}:${tag}`;
  await pushImage(await buildImage(loopnasSource), image);
  // The kubelet keeps a tag that it has, and each run of the tests has its own image under it.
  for (const node of nodeNames) await sh(node, 'ctr -n k8s.io images rm "$1" 2>/dev/null', image);
}
