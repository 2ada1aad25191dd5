// What needs a person, the gravest first. What loopnas mends by itself in a moment is not here.
import { shortageOf } from '../../base/fill.ts';
import { formatBytes, formatQuantity } from '../../base/quantity.ts';
import { formatReference, type Reference } from '../../base/reference.ts';
import type { StatusProblem, VolumeStatus } from '../../status/model.ts';
import { formatAge, kubectl, loopnas, percent } from '../../status/words.ts';
import { headroomBytes } from '../../volume/format/size.ts';
import type { Activity } from '../activities.ts';
import { nextSize } from '../full-volumes.ts';
import { nameOf, wordFor, type Facts, type ShareFacts, type VolumeFacts } from './facts.ts';

type Volume = VolumeFacts & { status: VolumeStatus };

/** As in the alerts. */
const LATE_SECONDS = { snapshot: 3600, backup: 6 * 3600 };

export function findProblems(facts: Facts, volumes: Volume[]): StatusProblem[] {
  const pvNames = new Map(volumes.map(({ status }) => [status.claim, status.pvName]));
  return [
    ...facts.shares.flatMap(ofShare),
    ...volumes.flatMap(ofVolume),
    ...facts.agents.flatMap(({ node, pod, report, fault }) =>
      report || !fault
        ? []
        : {
            subject: `node ${node}`,
            message: `its agent does not answer, so nothing is known of its volumes: ${fault}`,
            command: kubectl('-n', facts.namespace, 'describe', 'pod', pod),
          },
    ),
    ...facts.activities.failed.map(ofFailure),
    ...ofDelays(facts),
    ...ofSettings(facts),
    ...facts.moves
      .filter(({ phase }) => phase === 'failed')
      .map(({ claim, className, message }) => ({
        subject: formatReference(claim),
        message: `its move has failed: ${message}`,
        command: loopnas('move', formatReference(claim), '--class', className),
      })),
  ].map((problem) => ({ ...problem, pvName: pvNames.get(problem.subject) }));
}

export function subjectOf({ kind, namespace, name }: Activity): string {
  return kind === 'PersistentVolumeClaim' ? `${namespace}/${name}` : name;
}

function ofShare(share: ShareFacts): StatusProblem[] {
  const { state, message = '', space } = share;
  const subject = nameOf(share);
  if (state === 'dead' || state === 'failing')
    return [{ subject, message, command: loopnas('doctor', wordFor(share)) }];
  if (!space || space.freeBytes >= headroomBytes(space)) return [];
  return [
    {
      subject,
      message: `it has only ${formatBytes(space.freeBytes)} free. No scheduled snapshot is taken, and its volumes stop when it is full: free some space`,
      command: loopnas('ls', wordFor(share)),
    },
  ];
}

function ofVolume({ pv, share, mounts, status }: Volume): StatusProblem[] {
  const { claim: subject, health, fill, pods } = status;
  const { namespace = '', name = '' } = pv.claim ?? {};
  const unwell = mounts.find(({ state }) => state !== 'healthy');
  const said = `on ${unwell?.node}, ${unwell?.message}`;
  const shortage = shortageOf(fill);
  if (health === 'stopped') {
    const command =
      pods.length > 0
        ? kubectl('-n', namespace, 'describe', 'pod', ...pods)
        : describeClaim({ namespace, name });
    return [{ subject, message: said, command }];
  }
  // A dead share is one problem, however many volumes it has.
  if (health === 'waiting' && share && share.state !== 'dead')
    return [{ subject, message: said, command: loopnas('doctor', wordFor(share)) }];
  if (health === 'missing' && share) {
    const message = `${status.source} has no image in ${status.folder}: see that the server has mounted its disks, or restore a backup`;
    return [{ subject, message, command: loopnas('ls', wordFor(share)) }];
  }
  if (!shortage) return [];
  const patch = { spec: { resources: { requests: { storage: formatQuantity(nextSize(pv.sizeBytes)) } } } };
  return [
    {
      subject,
      message: `${percent(fill?.[shortage])} of its ${shortage} are used: delete files, or make it larger`,
      command: kubectl('-n', namespace, 'patch', 'pvc', name, '-p', JSON.stringify(patch)),
    },
  ];
}

function ofFailure(activity: Activity): StatusProblem {
  const { task, kind, namespace = '', name, message } = activity;
  return {
    subject: subjectOf(activity),
    message: `${task} keeps failing: ${message}`,
    command:
      kind === 'PersistentVolumeClaim'
        ? describeClaim({ namespace, name })
        : kubectl('describe', kind.toLowerCase(), name),
  };
}

function ofDelays({ delays, activities }: Facts): StatusProblem[] {
  const explained = new Set(activities.failed.map((activity) => `${activity.task} ${subjectOf(activity)}`));
  const underWay = new Set(activities.running.map((activity) => `${activity.task} ${subjectOf(activity)}`));
  return delays
    .filter(({ task, claim, seconds }) => seconds > LATE_SECONDS[task] && !explained.has(`${task} ${claim}`))
    .map(({ task, claim, seconds }) => {
      const [namespace = '', name = ''] = claim.split('/');
      const late = formatAge(new Date(Date.now() - seconds * 1000).toISOString());
      return {
        subject: claim,
        message: `its scheduled ${task} is ${late} late${underWay.has(`${task} ${claim}`) ? ', and under way now' : ''}`,
        command: describeClaim({ namespace, name }),
      };
    });
}

function ofSettings({ faultyClasses, claims }: Facts): StatusProblem[] {
  return [
    ...faultyClasses.map(({ name, fault }) => ({
      subject: `class ${name}`,
      message: `${fault}. A class cannot be edited: correct a copy, and apply that with --force`,
      command: kubectl('get', 'storageclass', name, '-o', 'yaml'),
    })),
    ...claims.flatMap(({ claim: { namespace = '', name = '', annotationFault } }) =>
      annotationFault
        ? {
            subject: formatReference({ namespace, name }),
            message: annotationFault,
            command: kubectl('-n', namespace, 'edit', 'pvc', name),
          }
        : [],
    ),
  ];
}

function describeClaim({ namespace, name }: Reference): string {
  return kubectl('-n', namespace, 'describe', 'pvc', name);
}
