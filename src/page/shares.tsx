import type { ComponentChildren, JSX } from 'preact';
import type { ShareStatus, Status } from '../status/model.ts';
import { size } from '../status/words.ts';
import { addressOf } from './address.ts';
import { Ago, Badge } from './parts.tsx';

interface Slice {
  label: 'volumes' | 'snapshots' | 'trash' | 'other';
  bytes: number;
}

const LARGEST = 20;

export function Shares({ status }: { status: Status }): JSX.Element {
  return (
    <>
      <h1>Shares</h1>
      {status.shares.map((share) => (
        <ShareCard key={share.source} share={share}>
          <Largest status={status} source={share.source} />
        </ShareCard>
      ))}
      <p class="quiet">“Other” is all else on the server's disk, directory volumes included.</p>
    </>
  );
}

export function ShareCard({
  share,
  children,
}: {
  share: ShareStatus;
  children?: ComponentChildren;
}): JSX.Element {
  const { source, state, classes, contents, totalBytes, freeBytes } = share;
  const ours: Slice[] = contents
    ? [
        { label: 'volumes', bytes: contents.volumeBytes },
        { label: 'snapshots', bytes: contents.snapshotBytes },
        { label: 'trash', bytes: contents.trashBytes },
      ]
    : [];
  const slices: Slice[] = [
    ...ours,
    { label: 'other', bytes: Math.max(0, (totalBytes ?? 0) - (freeBytes ?? 0) - sumOf(ours)) },
  ];
  return (
    <article class="card" aria-label={source}>
      <h3>
        {source} <Badge state={state} /> <small>{classes.join(', ')}</small>
      </h3>
      {totalBytes !== null && (
        <>
          <Bar slices={slices} wholeBytes={totalBytes} />
          <p class="legend">
            {slices.map(({ label, bytes }) => (
              <span key={label}>
                <i class={label} /> {label} {size(bytes)}
              </span>
            ))}
            <strong>
              {size(freeBytes)} free of {size(totalBytes)}
            </strong>
            <small>
              {contents ? (
                <>
                  read <Ago time={contents.readAt} />
                </>
              ) : (
                'still being read'
              )}
            </small>
          </p>
        </>
      )}
      {children}
    </article>
  );
}

function Largest({
  status: { volumes, unclaimed },
  source,
}: {
  status: Status;
  source: string;
}): JSX.Element {
  const claimed = volumes
    .filter((one) => one.source === source)
    .map(({ claim, allocatedBytes, snapshots }): { name: JSX.Element | string; slices: Slice[] } => ({
      name: <a href={addressOf(claim)}>{claim}</a>,
      slices: [
        { label: 'volumes', bytes: allocatedBytes ?? 0 },
        { label: 'snapshots', bytes: snapshots?.usedBytes ?? 0 },
      ],
    }));
  const left = unclaimed
    .filter((one) => one.source === source)
    .map(({ claim, pvName, state, usedBytes }): (typeof claimed)[number] => ({
      name: `${claim ?? pvName} (${state})`,
      slices: [
        {
          label: state === 'in the trash' ? 'trash' : state === 'only snapshots' ? 'snapshots' : 'volumes',
          bytes: usedBytes ?? 0,
        },
      ],
    }));
  const rows = [...claimed, ...left]
    .filter(({ slices }) => sumOf(slices) > 0)
    .sort((a, b) => sumOf(b.slices) - sumOf(a.slices));
  const rest = rows.splice(LARGEST);
  return (
    <ol class="largest" aria-label="What takes the most">
      {rows.map(({ name, slices }, index) => (
        <li key={index}>
          <span>{name}</span>
          <Bar slices={slices} wholeBytes={sumOf(rows[0]?.slices ?? [])} />
          <span>{size(sumOf(slices))}</span>
        </li>
      ))}
      {rest.length > 0 && (
        <li class="quiet">
          and {rest.length} more, with {size(sumOf(rest.flatMap(({ slices }) => slices)))}
        </li>
      )}
    </ol>
  );
}

function Bar({ slices, wholeBytes }: { slices: Slice[]; wholeBytes: number }): JSX.Element {
  return (
    <span
      class="bar"
      role="img"
      aria-label={slices.map(({ label, bytes }) => `${label} ${size(bytes)}`).join(', ')}
    >
      {slices
        .filter(({ bytes }) => bytes > 0)
        .map(({ label, bytes }) => (
          <span
            key={label}
            class={label}
            title={`${label} ${size(bytes)}`}
            style={{ width: `${(100 * bytes) / wholeBytes}%` }}
          />
        ))}
    </span>
  );
}

function sumOf(slices: Slice[]): number {
  return slices.reduce((total, { bytes }) => total + bytes, 0);
}
