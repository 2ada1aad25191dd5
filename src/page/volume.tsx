import type { JSX } from 'preact';
import type { Moment, Status, VolumeDetail, VolumeStatus } from '../status/model.ts';
import { NONE, size } from '../status/words.ts';
import { usePolled } from './data.ts';
import { History } from './history.tsx';
import { Ago, Badge, Meter, Problems, Section, Table, UnderWay, type Column } from './parts.tsx';
import { Traffic } from './traffic.tsx';

const eventColumns: Column<VolumeDetail['events'][number]>[] = [
  { label: 'Reason', cell: ({ type, reason }) => <Badge state={type}>{reason}</Badge> },
  {
    label: 'When',
    cell: ({ time, count }) => (
      <span>
        <Ago time={time} />
        {count > 1 && ` (${count} times)`}
      </span>
    ),
  },
  { label: 'Message', cell: ({ message }) => message },
];

export function Volume({ status, claim }: { status: Status; claim: string }): JSX.Element {
  const volume = status.volumes.find((one) => one.claim === claim);
  return (
    <>
      <h1>
        {claim} {volume && <Badge state={volume.health} />}
      </h1>
      <Problems problems={status.problems.filter(({ subject }) => subject === claim)} />
      <UnderWay work={status.work.filter(({ subject }) => subject === claim)} />
      {volume ? (
        <Details key={volume.pvName} volume={volume} />
      ) : (
        <p class="card">No bound claim has this name now.</p>
      )}
    </>
  );
}

function Details({ volume }: { volume: VolumeStatus }): JSX.Element {
  const {
    pvName,
    storageClass,
    source,
    folder,
    type,
    encrypted,
    sizeBytes,
    allocatedBytes,
    pods,
    nodes,
    fill,
  } = volume;
  const { value: detail, error } = usePolled<VolumeDetail>('volume', pvName);
  const backups = usePolled<Moment[] | null>('backups', pvName);
  const facts = {
    Size: `${size(sizeBytes)}, ${encrypted ? 'encrypted ' : ''}${type}`,
    Bytes: (
      <>
        <Meter amounts={fill?.bytes} /> {fill && <small>{size(fill.bytes.available)} free</small>}
      </>
    ),
    Inodes: <Meter amounts={fill?.inodes} />,
    'On the share': size(allocatedBytes),
    Pod: pods.join(', ') || NONE,
    Node: nodes.join(', ') || NONE,
    Class: storageClass || NONE,
    PV: pvName,
    Folder: `${source}/${folder}`,
  };
  return (
    <>
      <dl class="card">
        {Object.entries(facts).map(([label, value]) => (
          <div key={label}>
            <dt>{label}</dt>
            <dd>{value}</dd>
          </div>
        ))}
      </dl>
      {error !== undefined && <p class="banner">Its I/O and events cannot be read: {error}</p>}
      <Section title="Recent I/O">
        {detail && detail.traffic.length > 1 ? (
          <Traffic traffic={detail.traffic} />
        ) : (
          <p class="card quiet">
            {type === 'directory'
              ? 'A directory volume has no figures of its own.'
              : 'It shows once a node has had the volume for half a minute.'}
          </p>
        )}
      </Section>
      <Section title="Snapshots and backups">
        <History volume={volume} snapshots={detail?.snapshots ?? []} backups={backups} />
      </Section>
      <Section title="Events">
        {detail?.events.length ? (
          <Table columns={eventColumns} rows={detail.events} />
        ) : (
          <p class="card quiet">None. Kubernetes keeps an event for an hour.</p>
        )}
      </Section>
    </>
  );
}
