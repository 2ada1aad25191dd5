import { rm } from 'node:fs/promises';
import { isDeepStrictEqual } from 'node:util';
import { unless } from '../../base/errors.ts';
import { formatBytes } from '../../base/quantity.ts';
import { quote } from '../../base/text.ts';
import type { Progress } from '../../base/time.ts';
import { findDifferences, Ledger } from './ledger.ts';
import { BYTES, listTree, readable, type Listing } from './listing.ts';
import { STILL_CHANGING, type Pass } from './pass.ts';
import { Rsync, type Trees } from './rsync.ts';

export interface FileCopy extends Trees, Pick<Progress, 'report'> {
  /** Makes later reads of the copy come from the server. */
  remount: () => Promise<void>;
  requireFit: (listing: Listing) => void;
}

export function filePasses(copy: FileCopy): Pass {
  const { to, isOnShare, report } = copy;
  const [ledger, rsync] = [new Ledger(), new Rsync(copy)];
  return async ({ path, hidden, time, isBusy, isStill, signal, confirm }, isLast) => {
    report('listing the files');
    const listing = await listTree(path, hidden, signal);
    const span = { from: time.getTime() / 1000, to: Date.now() / 1000, isBusy };
    const { files } = listing;
    copy.requireFit(listing);
    const changes = ledger.begin(files);
    const { stale, changed } = changes;
    const what = changed.length === files.size ? formatBytes(listing.bytes) : 'what has changed';
    for (const name of stale)
      await unless(
        ['ENOTDIR', 'ELOOP'],
        rm(Buffer.from(`${to}/${name}`, BYTES), { recursive: true, force: true }),
      );
    rsync.takeFault();
    await rsync.copy(changed, signal, (percent) => report(`copying ${what}: ${percent}`));

    report(`verifying ${what}`);
    await copy.remount();
    const [different, ofCopy] = await Promise.all([
      rsync.compare(changed, signal),
      isLast ? listTree(to, [], signal) : undefined,
    ]);
    await confirm();
    const fault = listing.fault ?? rsync.takeFault() ?? ofCopy?.fault;
    ledger.finish(files, changes, span);
    const doubtful = [
      ...different,
      ...(ofCopy ? findDifferences(files, ofCopy.files, { hasTimes: !isOnShare }) : []),
    ];
    ledger.doubt(doubtful);
    if (!isLast) return undefined;
    if (!isStill && !isDeepStrictEqual((await listTree(path, hidden, signal)).files, files))
      return STILL_CHANGING;
    if (fault) return `a file cannot be read: ${fault}`;
    return doubtful[0] && `the copy of ${quote(`/${readable(doubtful[0])}`)} differs from its original`;
  };
}
