import { expect, test } from 'vitest';
import { parseDfsCache } from '../../../src/linux/dfs-cache.ts';
import { followReferrals } from '../../../src/share/dfs.ts';
import { fc } from '../seeded.ts';

const entry = (path, targets, expired = 'no') =>
  `cache entry: path=${path},type=link,ttl=600,etime=1,hdr_flags=0x2,ref_flags=0x0,interlink=no,path_consumed=9,expired=${expired}\n${targets.map((target, index) => `  ${target}${index === 0 ? ' (target hint)' : ''}\n`).join('')}`;

const referrals = parseDfsCache(
  [
    'DFS cache\n---------\n',
    entry('\\corp\\ns', ['\\dc2\\ns', '\\dc1\\ns']),
    entry('\\corp\\ns\\one', ['\\a\\Team Files\\k8s']),
    entry('\\corp\\ns\\two', ['\\b\\share', '\\a\\share']),
    entry('\\corp\\ns\\onward', ['\\nas\\dfs\\link']),
    entry('\\nas\\dfs', ['\\nas\\dfs']),
    entry('\\nas\\dfs\\link', ['\\a\\share']),
    entry('\\nas\\dfs\\old', ['\\gone\\share'], 'yes'),
  ].join(''),
);

test.for([
  ['corp/ns/one/vols', ['a/Team Files/k8s/vols']],
  ['corp/NS/Two', ['a/share', 'b/share']],
  ['corp/ns/onward/x', ['a/share/x']],
  ['corp/ns/folder', ['dc1/ns/folder', 'dc2/ns/folder']],
  ['nas/dfs/linked', ['nas/dfs/linked']],
  ['nas/dfs/old', ['nas/dfs/old']],
  ['nas/plain', ['nas/plain']],
])('%s leads to %j', ([path, ends]) => {
  expect(followReferrals(path, referrals)).toEqual(ends);
});

test('however links refer to each other, following them ends somewhere', () => {
  const path = fc
    .array(fc.constantFrom('a', 'b'), { minLength: 2, maxLength: 3 })
    .map((names) => names.join('/'));
  const referral = fc.record({ path, targets: fc.array(path, { minLength: 1, maxLength: 2 }) });
  fc.assert(
    fc.property(
      path,
      fc.array(referral, { maxLength: 6 }),
      (start, all) => followReferrals(start, all).length > 0,
    ),
  );
});
