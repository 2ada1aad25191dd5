import { randomBytes } from 'node:crypto';
import { succeeds, unlessProblem } from '../../base/errors.ts';
import { formatBytes, GiB, MiB } from '../../base/quantity.ts';
import { punchHole, tryLock } from '../../linux/file.ts';
import { rootAccess } from '../../share/access.ts';
import { connect } from '../../share/connect.ts';
import { PROBE_PREFIX } from '../../share/locking.ts';
import type { SharePool } from '../../share/pool.ts';
import { Share, type Space } from '../../share/share.ts';
import type { MountedShare } from '../../share/store.ts';
import { canCopyOnServer } from '../../volume/content/copy.ts';
import { imageName, markerName, RECORD_NAME } from '../../volume/format/layout.ts';
import { inStagingFolder } from '../../volume/format/work-folder.ts';
import { check, failure, ok, warning, type Report, type Result } from './finding.ts';
import { checkRecycleBin, SCRATCH } from './recycle-bin.ts';
import { remediesFor, type Remedy } from './remedies.ts';

const SLOW_SYNC_MS = 100;
const UNMARKED_BYTES = 65_536;
const SYNC_SAMPLES = 15;

/** Tries on scratch files all that volumes need of a share. */
export async function checkFiles(report: Report, mounted: MountedShare, pool: SharePool): Promise<void> {
  const { share, access } = mounted;
  const tryOut = (name: string, attempt: (mounted: MountedShare) => Promise<Result>): Promise<boolean> =>
    check(report, name, () => pool.use(access, attempt));
  const scratch = <T>(work: (staging: string) => Promise<T>): Promise<T> =>
    inStagingFolder(share, SCRATCH, ({ path }) => work(path));
  // A login may open only its own folder.
  const inRoot = <T>(work: (root: Share) => Promise<T>): Promise<T | undefined> =>
    unlessProblem(
      ['denied'],
      pool.use(rootAccess(access), (whole) => work(whole.share)),
    );

  await check(report, 'free space', () => judgeSpace(mounted.space));
  if (!(await tryOut('write access', () => scratch((staging) => checkNames(share, staging))))) return;
  const remedy = remediesFor((await inRoot((root) => root.names(''))) ?? []);
  const deleted = await scratch(async (staging) => {
    await tryOut('sparse files', () => checkSparse(share, `${staging}/sparse`, remedy));
    await tryOut('hole punching', () => checkPunching(share, `${staging}/punched`, remedy));
    const hasLocks = await tryOut('locks', (again) => checkLocks(again, staging, remedy));
    await tryOut('rename', () => checkRename(share, `${staging}/open`));
    if (hasLocks) await tryOut('file identity', (again) => checkIdentity(again, `${staging}/locked`, remedy));
    await tryOut('server-side copy', async () =>
      (await canCopyOnServer(share, staging))
        ? ok('yes')
        : warning('none, so clones go through the controller', 'upgrade the server; Samba has it since 4.1'),
    );
    await tryOut('sync latency', () => checkLatency(share, `${staging}/synced`));
    const path = `${staging}/${PROBE_PREFIX}${randomBytes(8).toString('hex')}.img`;
    await share.writeText(path, 'text', 'create');
    await share.removeFile(path);
    return share.fromRoot(path);
  });
  const { username } = access.credentials;
  await check(
    report,
    'recycle bin',
    async () =>
      (await inRoot((root) => checkRecycleBin(root, { deleted, username }, remedy))) ??
      ok("not looked for: this user cannot open the share's root"),
  );
}

/** Writes a file under each kind of name that a volume has, since a server may refuse some names and not others. */
async function checkNames(share: Share, folder: string): Promise<Result> {
  const marker = markerName({ generation: 0, mode: 'write', holderId: '0', holderName: 'doctor' });
  for (const name of [RECORD_NAME, imageName(0), marker])
    await share.writeText(`${folder}/${name}`, 'text', 'create');
  return ok('yes');
}

function judgeSpace({ freeBytes, totalBytes }: Space): Result {
  const detail = `${formatBytes(freeBytes)} of ${formatBytes(totalBytes)}`;
  if (freeBytes < 16 * MiB) return failure(`the share is full: ${detail}`, 'free some space on the server');
  return freeBytes < GiB
    ? warning(`only ${detail}`, 'free some space: a full share stops all its volumes')
    : ok(detail);
}

/** Making a file longer also marks it as sparse, after which Samba's `strict allocate` no longer applies. */
async function checkSparse(share: Share, path: string, remedy: Remedy): Promise<Result> {
  const sizeBytes = 8 * MiB;
  await using extended = await share.open(path, 'create');
  await extended.use((handle) => handle.truncate(sizeBytes));
  if ((await share.allocatedBytes(path)) >= sizeBytes)
    return warning('none, so each image takes its full size', remedy('sparseFiles'));
  await using unmarked = await share.open(`${path}-unmarked`, 'create');
  // The kernel does not mark a file as sparse if it grows by just two pages at a time.
  for (let bytes = 8192; bytes <= UNMARKED_BYTES; bytes += 8192)
    await unmarked.use((handle) => handle.truncate(bytes));
  return (await share.allocatedBytes(`${path}-unmarked`)) < UNMARKED_BYTES
    ? ok('yes')
    : warning(
        'only where marked: an image that loses its mark, as in a restore, takes its full size',
        `${remedy('sparseFiles')}. On Windows this is normal`,
      );
}

async function checkPunching(share: Share, path: string, remedy: Remedy): Promise<Result> {
  const data = randomBytes(4 * MiB);
  await using file = await share.open(path, 'create');
  await file.write(data);
  const isPunched = await succeeds(
    ['ENOTSUP', 'EINVAL', 'EIO'],
    file.use(({ fd }) => punchHole(fd, { start: 0, bytes: data.length })),
  );
  const isFreed = isPunched && (await share.allocatedBytes(path)) < data.length;
  return isFreed
    ? ok('yes')
    : warning('none, so deleted data frees no space on the server', remedy('sparseFiles'));
}

async function checkLocks(mounted: MountedShare, folder: string, remedy: Remedy): Promise<Result> {
  const { grantsLeases } = await mounted.locking(folder);
  if (grantsLeases) return ok('a second connection is kept out');
  return warning(
    'they work, but with no leases a takeover is slower and rests on a timeout, and a dead node may keep its lock for hours',
    remedy('leases'),
  );
}

async function checkRename(share: Share, path: string): Promise<Result> {
  await share.writeText(path, 'text', 'create');
  await share.rename(path, `${path}-renamed`);
  const isGone = !(await share.stat(path)) && (await share.readText(`${path}-renamed`)) === 'text';
  return isGone
    ? ok('yes')
    : failure(
        'a renamed file is still found by its old name, so a stale node cannot be shut out',
        'use another server',
      );
}

/** A server knows a file by its inode number, which a pooled filesystem may derive from its name. */
async function checkIdentity({ share, access }: MountedShare, path: string, remedy: Remedy): Promise<Result> {
  await using secondMount = await connect(access);
  const other = new Share(share.source, secondMount.path);
  await using file = await share.open(path, 'create');
  await file.use(({ fd }) => tryLock(fd, 'exclusive'));
  const isRenamed = await succeeds(['EACCES', 'EBUSY'], other.rename(path, `${path}-renamed`));
  if (!isRenamed) return ok('a file that is open keeps its name');
  await using renamed = await other.open(`${path}-renamed`, 'write');
  return (await renamed.use(({ fd }) => tryLock(fd, 'exclusive')))
    ? warning(
        'a renamed file loses its locks, so a node that returns in the instant of a takeover could write beside the new one',
        remedy('fileIdentity'),
      )
    : ok('a renamed file keeps its locks');
}

async function checkLatency(share: Share, path: string): Promise<Result> {
  await using file = await share.open(path, 'create');
  const page = randomBytes(4096);
  const timesMs: number[] = [];
  for (let sample = 0; sample < SYNC_SAMPLES; sample++) {
    const startedMs = performance.now();
    await file.write(page, sample * page.length);
    timesMs.push(performance.now() - startedMs);
  }
  const medianMs = timesMs.sort((a, b) => a - b)[Math.floor(SYNC_SAMPLES / 2)] ?? 0;
  const detail = `${medianMs.toFixed(1)} ms for a durable write`;
  return medianMs < SLOW_SYNC_MS
    ? ok(detail)
    : warning(`${detail}, which will slow databases`, 'put the share on an SSD, or give it a log device');
}
