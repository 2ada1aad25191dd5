import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { checkoutDir } from './package.ts';

export const pages = [
  'README.md',
  'CONTRIBUTING.md',
  ...readdirSync(`${checkoutDir}/docs`)
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];

export const readPage = (page) => readFileSync(`${checkoutDir}/${page}`, 'utf8');

function findBlock(name) {
  const pattern = new RegExp(`(?<=<!-- test: ${name} -->\\s+\`\`\`\\w+\\n)[^]*?(?=\`\`\`)`);
  const page = pages.find((each) => pattern.test(readPage(each)));
  if (!page) throw new Error(`no page has a block named ${name}`);
  return { page, pattern };
}

/** The text of the block below the comment `test: NAME`. */
export function blockOf(name) {
  const { page, pattern } = findBlock(name);
  return pattern.exec(readPage(page))[0];
}

/** Under `npm run samples`, makes real output the block's text. */
export function writeSample(name, transcript) {
  if (!process.env.LOOPNAS_WRITE_SAMPLES) return;
  const { page, pattern } = findBlock(name);
  const text = readPage(page).replace(pattern, () => transcript);
  writeFileSync(`${checkoutDir}/${page}`, text);
}
