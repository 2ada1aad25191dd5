// Which target of a DFS link a volume is on. A new image's PV names the target itself, so this is for the PVs that
// name the link: those of earlier releases, and those that a command printed or a person wrote.
import { messageOf, Problem, unlessProblem } from '../base/errors.ts';
import { quote } from '../base/text.ts';
import type { ShareAccess } from '../share/access.ts';
import { connect, MissingFolder } from '../share/connect.ts';
import { joinPath } from '../share/path.ts';
import { Share } from '../share/share.ts';
import { formatSource, type Source } from '../share/source.ts';
import { imageName, RECORD_NAME, survey } from './format/layout.ts';
import { readRecord, recordPath, rewriteRecord, type VolumeRecord } from './format/record.ts';
import type { VolumeLocation } from './settings/location.ts';

interface Replica {
  target: Source;
  record: VolumeRecord | undefined;
  writtenMs: number;
}

/** An image stays on its home. A directory is as good as a plain mount, and takes the first target that answers. */
export function accessToVolume(
  access: ShareAccess,
  { subDir, volumeType }: Pick<VolumeLocation, 'subDir' | 'volumeType'>,
): ShareAccess {
  return {
    ...access,
    pickTarget: (targets) =>
      volumeType === 'image' ? findHome(access, targets, subDir) : firstToAnswer(access, targets),
  };
}

async function firstToAnswer(access: ShareAccess, targets: Source[]): Promise<Source> {
  for (const target of targets.slice(0, -1)) {
    const answers = await unlessProblem(
      ['unreachable'],
      onTarget(access, target, () => Promise.resolve(true)).catch((error: unknown) => {
        if (error instanceof MissingFolder) return true;
        throw error;
      }),
    );
    if (answers) return target;
  }
  return targets.at(-1) as Source;
}

async function findHome(access: ShareAccess, targets: Source[], folder: string): Promise<Source> {
  const looks = targets.map((target) =>
    onTarget(access, target, (share) => look(share, folder)).catch((error: unknown) => {
      if (error instanceof MissingFolder) return { target, record: undefined, writtenMs: 0 };
      throw error;
    }),
  );
  // The home need not wait for a replica that is away.
  const isHome = ({ target, record }: Replica): Source | Promise<never> =>
    record?.home === formatSource(target) ? target : Promise.reject(new Error('a replica'));
  const home = await Promise.any(looks.map((one) => one.then(isHome))).catch(() => undefined);
  if (home) return home;

  const where = joinPath(formatSource(access.source), folder);
  const outcomes = await Promise.allSettled(looks);
  const replicas = outcomes.flatMap((one) => (one.status === 'fulfilled' ? one.value : []));
  const named = replicas.find(({ record }) => record?.home)?.record?.home;
  const failure: unknown = outcomes.find((one) => one.status === 'rejected')?.reason;
  if (named) {
    // Whoever can write the record must not be able to send the login to a server of their choice.
    const target = targets.find((one) => formatSource(one) === named);
    if (target) return target;
    throw new Problem(
      'unreachable',
      `${where} stays on ${quote(named)}, to which its DFS link no longer leads, and this copy may be older: point the link there again. If you have moved the volume, remove "home" from its ${RECORD_NAME}`,
    );
  }
  if (failure)
    throw new Problem(
      failure instanceof Problem ? failure.kind : 'unreachable',
      `${where} is behind a DFS link, and its newest copy may be on a target that cannot be read: ${messageOf(failure)}`,
    );

  const [{ target, record }] = replicas.toSorted((a, b) => b.writtenMs - a.writtenMs) as [Replica];
  if (record)
    await onTarget(access, target, (share) =>
      rewriteRecord(share, recordPath(folder), { ...record, home: formatSource(target) }),
    );
  return target;
}

async function look(share: Share, folder: string): Promise<Replica> {
  const record = await readRecord(share, recordPath(folder));
  const { generations } = survey((await share.names(folder)) ?? []);
  const image =
    generations.length > 0
      ? await share.stat(joinPath(folder, imageName(Math.max(...generations))))
      : undefined;
  return { target: share.source, record, writtenMs: image?.mtimeMs ?? 0 };
}

async function onTarget<T>(
  access: ShareAccess,
  target: Source,
  work: (share: Share) => Promise<T>,
): Promise<T> {
  await using mount = await connect({ ...access, target });
  return await work(new Share(target, mount.path));
}
