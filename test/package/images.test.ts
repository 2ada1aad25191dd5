import { Wait, type GenericContainer, type StartedTestContainer } from 'testcontainers';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import manifest from '../../package.json' with { type: 'json' };
import { readTree } from '../lab/host/files.ts';
import { waitFor } from '../lab/host/wait.ts';
import { loopnasSource, sambaSource } from '../lab/images/build.ts';
import { container, inNetworkOf, startEngine, type Engine } from './engine.ts';

const buildTimeoutMs = 900_000;
const password = `a,b "c' $d ü`;

let engine: Engine;

beforeAll(async () => {
  engine = await startEngine();
}, buildTimeoutMs);

afterAll(() => engine.stop());

describe('the loopnas image', { timeout: 120_000 }, () => {
  let loopnas: StartedTestContainer;

  beforeAll(async () => {
    loopnas = await idle(await engine.build(loopnasSource)).start();
    return () => loopnas.stop();
  }, buildTimeoutMs);

  test('answers with its version', async () => {
    expect(await run(loopnas, ['tini', '-s', '--', 'loopnas', '--version'])).toBe(manifest.version);
  });

  test('has every tool that the source runs', async () => {
    const source = Object.values(await readTree(loopnasSource.context, ['src'])).join('\n');
    const calls = source.matchAll(/(?<![.\w])(?:run|attempt|follow)\(\s*'(\w[\w.-]*)'/g);
    const tools = [...new Set([...calls].map(([, tool]) => tool))];
    expect(tools).toEqual(
      expect.arrayContaining(['cryptsetup', 'debugfs', 'mkfs.ext4', 'nft', 'xfs_repair']),
    );
    for (const tool of tools) expect(await run(loopnas, ['which', tool])).toContain(tool);
  });

  test('has a restic that restores holes, and what that needs for SFTP and TLS', async () => {
    expect(await run(loopnas, ['restic', 'version'])).toMatch(/^restic 0\.18/);
    await run(loopnas, [
      'ls',
      '/usr/bin/ssh',
      '/usr/bin/unshare',
      '/usr/bin/tar',
      '/etc/ssl/certs/ca-certificates.crt',
    ]);
  });

  test.for(['npm', 'mount.cifs'])('does without %s', async (tool) => {
    expect((await loopnas.exec(['which', tool])).exitCode).toBe(1);
  });

  test('can make system calls from where its code is', async () => {
    const script = `
      const koffi = module.constructor.createRequire('/opt/loopnas/dist/')('koffi');
      koffi.load('libc.so.6').func('int getpid()')() === process.pid`;
    expect(await run(loopnas, ['node', '--print', script])).toBe('true');
  });
});

describe('the Samba image', { timeout: 120_000 }, () => {
  let image: string;

  beforeAll(async () => {
    image = await engine.build(sambaSource);
  }, buildTimeoutMs);

  test('stores what an SMB client writes', async () => {
    const server = await serve(container(image).withEnvironment({ SMB_USER: 'kim', SMB_PASSWORD: password }));
    await smbclient(server, 'kim', password, 'put - hello.txt');
    expect(await run(server, ['cat', '/srv/loopnas/hello.txt'])).toBe('hello');
  });

  test('takes its password from a file, and lets in nobody else', async () => {
    const server = await serve(
      container(image)
        .withCopyContentToContainer([{ content: `${password}\n`, target: '/password' }])
        .withEnvironment({ SMB_PASSWORD_FILE: '/password' }),
    );
    await smbclient(server, 'loopnas', password, 'ls');
    await expect(smbclient(server, 'loopnas', 'wrong', 'ls')).rejects.toThrow('LOGON_FAILURE');
    await expect(smbclient(server, 'guest', 'any', 'ls')).rejects.toThrow('LOGON_FAILURE');
  });

  test('install.sh adds its share to an existing smb.conf once, and keeps the rest', async () => {
    const existing = '[global]\nworkgroup = HOME\n[photos]\npath = /srv/photos\n';
    const box = await start(idle(image).withEnvironment({ SMB_PASSWORD: password }));
    await run(box, ['rm', '/etc/samba/loopnas.conf']);
    await box.copyContentToContainer([{ content: existing, target: '/etc/samba/smb.conf' }]);

    await run(box, ['sh', '/opt/loopnas-samba/install.sh', '/data/my volumes']);
    await run(box, ['sh', '/opt/loopnas-samba/install.sh']);

    expect(await run(box, ['cat', '/etc/samba/smb.conf'])).toBe(
      `${existing}\ninclude = /etc/samba/loopnas.conf`,
    );
    const effective = await run(box, ['testparm', '--suppress-prompt']);
    expect(effective).toContain('path = /srv/photos');
    expect(effective).toContain('path = /data/my volumes');
    expect(await run(box, ['stat', '--format=%U', '/data/my volumes'])).toBe('loopnas');
  });
});

function idle(image: string): GenericContainer {
  return container(image)
    .withEntrypoint(['sh', '-c', 'echo idle; exec sleep 600'])
    .withWaitStrategy(Wait.forLogMessage('idle'));
}

async function serve(definition: GenericContainer): Promise<StartedTestContainer> {
  const server = await start(definition.withWaitStrategy(Wait.forLogMessage('smbd version')));
  await waitFor('smbd to listen', () =>
    inNetworkOf(server, ['socat', '-u', '/dev/null', 'TCP:127.0.0.1:445']),
  );
  return server;
}

async function start(definition: GenericContainer): Promise<StartedTestContainer> {
  const started = await definition.start();
  onTestFinished(async () => void (await started.stop()));
  return started;
}

async function run(target: StartedTestContainer, argv: string[]): Promise<string> {
  const { exitCode, stdout, output } = await target.exec(argv);
  expect(exitCode, output).toBe(0);
  return stdout.trim();
}

function smbclient(
  server: StartedTestContainer,
  user: string,
  secret: string,
  command: string,
): Promise<unknown> {
  const options = ['--configfile=/dev/null', `--user=${user}`, `--command=${command}`];
  return inNetworkOf(server, ['smbclient', '//127.0.0.1/loopnas', ...options], {
    env: { PASSWD: secret },
    input: 'hello',
  });
}
