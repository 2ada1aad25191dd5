import { randomBytes } from 'node:crypto';
import { succeeds } from '../../base/errors.ts';
import { formatBytes, GiB, MiB } from '../../base/quantity.ts';
import { punchHole } from '../../linux/file.ts';
import { explainShareError } from '../../share/advice.ts';
import type { MountedShare, SharePool } from '../../share/pool.ts';
import type { Share, Space } from '../../share/share.ts';
import { canCopyOnServer } from '../../volume/content/copy.ts';
import { inStagingFolder } from '../../volume/format/staging.ts';
import { check, failure, ok, warning, type Report, type Result } from './finding.ts';

const SLOW_SYNC_MS = 100;
const UNMARKED_BYTES = 65_536;
const SYNC_SAMPLES = 15;
const SPARSE_REMEDY =
  'smb.conf: strict allocate = no and store dos attributes = yes, on a disk that has sparse files';

/** Tries on scratch files all that volumes need of a share. */
export async function checkFiles(report: Report, mounted: MountedShare, pool: SharePool): Promise<void> {
  const { share, access } = mounted;
  const tryOut = (name: string, attempt: () => Promise<Result>): Promise<boolean> =>
    check(report, name, () =>
      attempt().catch((error: unknown) => Promise.reject(explainShareError(error, access) as Error)),
    );
  const scratch = <T>(work: (staging: string) => Promise<T>): Promise<T> =>
    inStagingFolder(share, 'doctor', work);

  await check(report, 'free space', () => judgeSpace(mounted.space));
  if (
    !(await tryOut('write access', () =>
      scratch((staging) => share.writeText(`${staging}/text`, 'text', 'create')).then(() => ok('yes')),
    ))
  )
    return;
  await scratch(async (staging) => {
    await tryOut('sparse files', () => checkSparse(share, `${staging}/sparse`));
    await tryOut('hole punching', () => checkPunching(share, `${staging}/punched`));
    await tryOut('locks', () => pool.use(access, (again) => checkLocks(again, staging)));
    await tryOut('rename', () => checkRename(share, `${staging}/open`));
    await tryOut('server-side copy', async () =>
      (await canCopyOnServer(share, staging))
        ? ok('yes')
        : warning('none, so clones go through the controller', 'upgrade the server; Samba has it since 4.1'),
    );
    await tryOut('sync latency', () => checkLatency(share, `${staging}/synced`));
  });
}

function judgeSpace({ freeBytes, totalBytes }: Space): Result {
  const detail = `${formatBytes(freeBytes)} of ${formatBytes(totalBytes)}`;
  if (freeBytes < 16 * MiB) return failure(`the share is full: ${detail}`, 'free some space on the server');
  return freeBytes < GiB
    ? warning(`only ${detail}`, 'free some space: a full share stops all its volumes')
    : ok(detail);
}

/** Making a file longer also marks it as sparse, after which Samba's `strict allocate` no longer applies. */
async function checkSparse(share: Share, path: string): Promise<Result> {
  const sizeBytes = 8 * MiB;
  await using extended = await share.open(path, 'create');
  await extended.use((handle) => handle.truncate(sizeBytes));
  if ((await share.allocatedBytes(path)) >= sizeBytes)
    return warning('none, so each image takes its full size', SPARSE_REMEDY);
  await using unmarked = await share.open(`${path}-unmarked`, 'create');
  // The kernel marks no file that grows by just two pages at a time.
  for (let bytes = 8192; bytes <= UNMARKED_BYTES; bytes += 8192)
    await unmarked.use((handle) => handle.truncate(bytes));
  return (await share.allocatedBytes(`${path}-unmarked`)) < UNMARKED_BYTES
    ? ok('yes')
    : warning(
        'only where marked: an image that loses its mark, as in a restore, takes its full size',
        'smb.conf: change strict allocate = yes to no. On Windows this is normal',
      );
}

async function checkPunching(share: Share, path: string): Promise<Result> {
  const data = randomBytes(4 * MiB);
  await using file = await share.open(path, 'create');
  await file.write(data);
  const isPunched = await succeeds(
    ['ENOTSUP', 'EINVAL', 'EIO'],
    file.use(({ fd }) => punchHole(fd, { start: 0, bytes: data.length })),
  );
  const isFreed = isPunched && (await share.allocatedBytes(path)) < data.length;
  return isFreed ? ok('yes') : warning('none, so deleted data frees no space on the server', SPARSE_REMEDY);
}

async function checkLocks(mounted: MountedShare, folder: string): Promise<Result> {
  const { grantsLeases } = await mounted.locking(folder);
  if (grantsLeases) return ok('a second connection is kept out');
  return warning(
    'they work, but with no leases a takeover is slower and rests on a timeout',
    'smb.conf: oplocks = yes, smb2 leases = yes',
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
