import { createHash } from 'node:crypto';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename } from 'node:path';
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import manifest from '../../package.json' with { type: 'json' };
import { ensureBundle } from '../lab/artefacts/bundle.ts';
import { checkoutDir } from '../support/package.ts';

test("a release's krew manifest names an archive whose plugin runs by itself", async ({ onTestFinished }) => {
  const cwd = mkdtempSync(`${tmpdir()}/loopnas-plugin-`);
  onTestFinished(() => rmSync(cwd, { recursive: true }));
  const plugin = `${await ensureBundle()}/kubectl-loopnas.cjs`;
  await execa('sh', [
    `${checkoutDir}/scripts/plugin-files.sh`,
    plugin,
    'https://example.com/nas',
    manifest.version,
    cwd,
  ]);
  const [{ uri, sha256, bin }] = parse(readFileSync(`${cwd}/loopnas.yaml`, 'utf8')).spec.platforms;
  expect(
    createHash('sha256')
      .update(readFileSync(`${cwd}/${basename(uri)}`))
      .digest('hex'),
  ).toBe(sha256);
  await execa('tar', ['-xf', basename(uri)], { cwd });
  expect((await execa(`./${bin}`, ['--version'], { cwd })).stdout).toBe(manifest.version);
});
