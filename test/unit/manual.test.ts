import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { optionsSchema } from '../../src/volume/settings/location.ts';
import { classSchema } from '../../src/volume/settings/parameters.ts';
import { pages, readPage } from '../support/markdown.ts';
import { checkoutDir } from '../support/package.ts';

const withoutBlocks = (text) => text.replace(/```[^]*?```/g, '');
const matches = (text, pattern) => [...text.matchAll(pattern)].map(([, found]) => found);
const codeIn = (folder) =>
  readdirSync(`${checkoutDir}/${folder}`, { recursive: true })
    .filter((path) => /\.(ts|sh)$/.test(path))
    .map((path) => readFileSync(`${checkoutDir}/${folder}/${path}`, 'utf8'))
    .join('\n');
const source = codeIn('src');

const anchorsOf = (page) =>
  matches(withoutBlocks(readPage(page)), /^#+ (.*)/gm).map((heading) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );

test.for(pages)('each link and anchor of %s leads somewhere', (page) => {
  const isDead = (link) => {
    const [path, anchor] = link.split('#');
    const target = path ? join(dirname(page), path) : page;
    return !existsSync(`${checkoutDir}/${target}`) || (anchor && !anchorsOf(target).includes(anchor));
  };
  expect(matches(withoutBlocks(readPage(page)), /\]\((?!https:)([^)]+)\)/g).filter(isDead)).toEqual([]);
});

test('the README leads to every page', () => {
  expect(pages.slice(1).filter((page) => !readPage('README.md').includes(`(${page}`))).toEqual([]);
});

async function listFlags() {
  const flagsOf = (command) => [
    command.name(),
    ...command.options.map(({ long }) => long),
    ...command.commands.flatMap(flagsOf),
  ];
  const names = matches(readPage('src/cli/main.ts'), /import\('\.\/(\w+)\.ts'\)/g);
  const modules = await Promise.all(names.map((name) => import(`../../src/cli/${name}.ts`)));
  return modules.flatMap(({ command }) => flagsOf(command));
}

const valuesIn = ({ properties = {}, items }) => [
  ...Object.entries(properties).flatMap(([name, inner]) => [name, ...valuesIn(inner)]),
  ...(items ? valuesIn(items) : []),
];

test.for([
  [
    'parameter',
    'StorageClass',
    () => Object.keys(classSchema.shape).filter((key) => !key.includes('-secret-')),
  ],
  ['volume option', 'A PV by hand', () => Object.keys(optionsSchema.shape)],
  ['annotation', 'Annotations', () => matches(source, /'(loopnas\/(?!smb|directory')[a-z-]+)'/g)],
  ['command and flag', '(Commands|Flags)', listFlags],
  ['chart value', 'Chart values', () => valuesIn(JSON.parse(readPage('manifests/chart/values.schema.json')))],
])('the reference has every %s', async ([, heading, list]) => {
  const sections = readPage('docs/reference.md')
    .split(/^## /m)
    .filter((text) => new RegExp(`^${heading}`).test(text));
  const words = matches(withoutBlocks(sections.join('')), /`([^`]+)`/g).flatMap((code) => code.split(/[ =]/));
  const names = await list();
  expect(names.length).toBeGreaterThan(5);
  expect(names.filter((name) => !words.includes(name))).toEqual([]);
});

test('the page on monitoring has every metric', () => {
  // Tables of nftables are the only other things with such names.
  const names = matches(source, /(?<!NftTable\(|resetRules\()'loopnas_(\w+)'/g);
  expect(names).toEqual(
    expect.arrayContaining(['volume_snapshots', 'volume_snapshot_bytes', 'takeovers_total']),
  );
  expect(names.length).toBeGreaterThan(20);
  expect(names.filter((name) => !readPage('docs/monitoring.md').includes(`\`${name}\``))).toEqual([]);
});

test('troubleshooting quotes messages as the code has them', () => {
  const cells = matches(readPage('docs/troubleshooting.md'), /^\| (`.*?) +\|/gm);
  const quotes = cells.flatMap((cell) => matches(cell, /`([^`]+)`/g));
  expect(quotes.length).toBeGreaterThan(20);
  expect(quotes.filter((quote) => !source.includes(quote))).toEqual([]);
});

test.for(['README.md', 'docs/recipes.md', 'docs/install.md', 'docs/backup.md', 'docs/recovery.md'])(
  'each shell block of %s is named by a test, or says why it is not run',
  (page) => {
    const named = matches(codeIn('test'), /\b(?:follow|blockOf)\('([\w-]+)'\)/g);
    const above = matches(readPage(page), /(.*)\n\n```(?:sh|console)\n/g);
    const isCovered = (line) =>
      /^<!-- not run: .+ -->$/.test(line) || named.includes(/^<!-- test: (\S+) -->$/.exec(line)?.[1]);
    expect(above.length).toBeGreaterThan(0);
    expect(above.filter((line) => !isCovered(line))).toEqual([]);
  },
);
