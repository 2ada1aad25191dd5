// A DFS link leads to one or more targets, each a folder on some server. Left to itself, the kernel tries them all
// at each reconnect, and would go on in another server's stale copy of an image. So loopnas follows links itself.
import { Problem } from '../base/errors.ts';
import { listReferrals, type Referral } from '../linux/dfs-cache.ts';
import type { ShareAccess } from './access.ts';
import { isSamePath, isWithin } from './path.ts';
import { formatSource, formatUnc, parseSource, type Source } from './source.ts';

/** Thrown in place of a mount. Its message is for those who can use only a link with one target. */
export class DfsLink extends Problem {
  /** In the same order on every node. */
  readonly targets: Source[];

  constructor(source: Source, targets: Source[]) {
    super(
      'unsupported',
      `${formatSource(source)} is a DFS link with several targets (${targets.map(formatSource).join(', ')}). Replicas lag and share no locks, so an image must stay on one server: set source to one of them`,
    );
    this.targets = targets;
  }
}

/** Where the referrals that the kernel has seen lead from a source. Empty if it is no link. */
export async function findTargets(source: Source): Promise<Source[]> {
  const start = formatUnc(source).slice(2);
  const ends = followReferrals(start, await listReferrals());
  if (ends.length === 1 && ends[0] === start) return [];
  return ends.map((path) => ({
    ...parseSource(`//${path}`, 'the target of a DFS link'),
    ...(source.port && { port: source.port }),
  }));
}

/** Whether the kernel has seen that the source's share may have links. */
export async function isInNamespace(source: Source): Promise<boolean> {
  return (await listReferrals()).some(({ path }) => isWithin(formatUnc(source).slice(2), path));
}

/** A namespace's root refers to the servers that have it, and those to its links. */
export function followReferrals(path: string, referrals: Referral[], seen: string[] = []): string[] {
  const [nearest] = referrals
    .filter((one) => isWithin(path, one.path))
    .sort((a, b) => b.path.length - a.path.length);
  if (!nearest || seen.includes(nearest.path)) return [path];
  const rest = path.slice(nearest.path.length);
  const ends = nearest.targets.flatMap((target) =>
    isSamePath(target, nearest.path)
      ? path
      : followReferrals(target + rest, referrals, [...seen, nearest.path]),
  );
  return [...new Set(ends)].sort();
}

/** The access, led to the target that it picks. */
export async function throughLink(access: ShareAccess, link: DfsLink): Promise<ShareAccess> {
  const [only, other] = link.targets;
  const target = access.pickTarget ? await access.pickTarget(link.targets) : !other && only;
  if (!target) throw link;
  return { ...access, target };
}
