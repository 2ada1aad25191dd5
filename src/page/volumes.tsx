import type { JSX } from 'preact';
import { useState } from 'preact/hooks';
import { fractionOf, type Amounts } from '../base/fill.ts';
import type { Status, VolumeStatus } from '../status/model.ts';
import { countOf, NONE, size } from '../status/words.ts';
import { addressOf, setQuery } from './address.ts';
import { Ago, Badge, Meter, Table, type Column } from './parts.tsx';

const URGENCY: VolumeStatus['health'][] = [
  'missing',
  'stopped',
  'waiting',
  'nearly full',
  'unknown',
  'healthy',
  'idle',
];
const PAGE_ROWS = 100;

const fullness = (amounts: Amounts | undefined): number => (amounts ? fractionOf(amounts) : -1);

export const volumeColumns: (Column<VolumeStatus> & { rank: (volume: VolumeStatus) => string | number })[] = [
  { label: 'Claim', rank: ({ claim }) => claim, cell: ({ claim }) => <a href={addressOf(claim)}>{claim}</a> },
  {
    label: 'Health',
    rank: ({ health }) => URGENCY.indexOf(health),
    cell: ({ health }) => <Badge state={health} />,
  },
  { label: 'Size', rank: ({ sizeBytes }) => sizeBytes, cell: ({ sizeBytes }) => size(sizeBytes) },
  {
    label: 'Bytes',
    rank: ({ fill }) => fullness(fill?.bytes),
    cell: ({ fill }) => <Meter amounts={fill?.bytes} />,
  },
  {
    label: 'Inodes',
    rank: ({ fill }) => fullness(fill?.inodes),
    cell: ({ fill }) => <Meter amounts={fill?.inodes} />,
  },
  { label: 'Pod', rank: ({ pods }) => pods.join(), cell: ({ pods }) => pods.join(', ') || NONE },
  { label: 'Node', rank: ({ nodes }) => nodes.join(), cell: ({ nodes }) => nodes.join(', ') || NONE },
  {
    label: 'Snapshot',
    rank: ({ snapshots }) => snapshots?.newestAt ?? '',
    cell: ({ snapshots }) => <Ago time={snapshots?.newestAt} />,
  },
  {
    label: 'Backup',
    rank: ({ newestBackupAt }) => newestBackupAt ?? '',
    cell: ({ newestBackupAt }) => <Ago time={newestBackupAt} />,
  },
];

export function byUrgency(a: VolumeStatus, b: VolumeStatus): number {
  return URGENCY.indexOf(a.health) - URGENCY.indexOf(b.health);
}

export function Volumes({ status, address }: { status: Status; address: URL }): JSX.Element {
  const [shown, setShown] = useState(PAGE_ROWS);
  const [find, sort] = [address.searchParams.get('find') ?? '', address.searchParams.get('sort') ?? 'claim'];
  const words = find.toLowerCase().split(/\s+/);
  const isFound = ({ claim, pvName, storageClass, source, health, pods, nodes }: VolumeStatus): boolean => {
    const text = [claim, pvName, storageClass, source, health, ...pods, ...nodes].join(' ').toLowerCase();
    return words.every((word) => text.includes(word));
  };
  const sign = sort.startsWith('-') ? -1 : 1;
  const sorted = volumeColumns.find(({ label }) => label.toLowerCase() === sort.replace('-', ''));
  const { rank = (): number => 0 } = sorted ?? {};
  const rows = status.volumes
    .filter(isFound)
    .sort((a, b) => sign * (Number(rank(a) > rank(b)) - Number(rank(a) < rank(b))));
  const columns = volumeColumns.map((column): Column<VolumeStatus> => {
    const key = column.label.toLowerCase();
    return {
      ...column,
      order: column === sorted ? (sign > 0 ? 'ascending' : 'descending') : undefined,
      head: (
        <button onClick={() => setQuery(address, 'sort', sort === key ? `-${key}` : key)}>
          {column.label}
        </button>
      ),
    };
  });
  return (
    <>
      <h1>Volumes</h1>
      <p class="search">
        <input
          type="search"
          aria-label="Find volumes"
          placeholder="Claim, pod, node, class or health"
          value={find}
          onInput={({ currentTarget }) => setQuery(address, 'find', currentTarget.value)}
        />
        <span class="quiet" role="status">
          {countOf(rows.length, 'volume')}
        </span>
      </p>
      <Table columns={columns} rows={rows.slice(0, shown)} keyOf={({ pvName }) => pvName} />
      {rows.length > shown && (
        <p>
          <button onClick={() => setShown(Infinity)}>Show all {rows.length}</button>
        </p>
      )}
    </>
  );
}
