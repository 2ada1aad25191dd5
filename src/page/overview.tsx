import type { JSX } from 'preact';
import type { AgentState, Status, Unclaimed } from '../status/model.ts';
import { countOf, headline, NONE, size } from '../status/words.ts';
import { Badge, Command, Problems, Section, Table, UnderWay, type Column } from './parts.tsx';
import { ShareCard } from './shares.tsx';
import { byUrgency, volumeColumns } from './volumes.tsx';

const FIRST_VOLUMES = 8;

const agentColumns: Column<AgentState>[] = [
  { label: 'Node', cell: ({ node }) => node },
  { label: 'Agent', cell: ({ state }) => <Badge state={state} /> },
  { label: 'Version', cell: ({ version }) => version ?? NONE },
  { label: 'Mounts', cell: ({ volumes }) => volumes },
];

const unclaimedColumns: Column<Unclaimed>[] = [
  { label: 'Was', cell: ({ claim, pvName }) => claim ?? pvName },
  { label: 'State', cell: ({ state }) => <Badge state={state} /> },
  { label: 'Takes', cell: ({ usedBytes }) => size(usedBytes) },
  { label: 'To get it', cell: ({ command }) => <Command text={command} /> },
];

export function Overview({ status }: { status: Status }): JSX.Element {
  const { problems, shares, volumes, work, agents, unclaimed } = status;
  const snapshots = volumes.reduce((sum, one) => sum + (one.snapshots?.count ?? 0), 0);
  const backedUp = volumes.filter(({ newestBackupAt }) => newestBackupAt).length;
  return (
    <>
      <h1 class={problems.length > 0 ? 'bad' : 'good'} aria-live="polite">
        {headline(problems.length)}
      </h1>
      <p class="quiet">
        {countOf(volumes.length, 'volume')}, {backedUp} of them backed up · {countOf(snapshots, 'snapshot')} ·{' '}
        {countOf(agents.length, 'node')}
      </p>
      <Problems problems={problems} />
      <UnderWay work={work} />
      <Section title="Shares">
        {shares.length === 0 && (
          <p class="card">
            There is no StorageClass with the provisioner loopnas yet. The README shows how to make one.
          </p>
        )}
        {shares.map((share) => (
          <ShareCard key={share.source} share={share} />
        ))}
      </Section>
      <Section title="Volumes">
        {volumes.length === 0 ? (
          <p class="card">There is no volume yet. A claim with a class of loopnas gets one.</p>
        ) : (
          <Table
            columns={volumeColumns}
            rows={volumes.toSorted(byUrgency).slice(0, FIRST_VOLUMES)}
            keyOf={({ pvName }) => pvName}
          />
        )}
        {volumes.length > FIRST_VOLUMES && (
          <p>
            <a href="#/volumes">All {volumes.length} volumes</a>
          </p>
        )}
      </Section>
      {agents.length > 0 && (
        <Section title="Nodes">
          <Table columns={agentColumns} rows={agents} />
        </Section>
      )}
      {unclaimed.length > 0 && (
        <Section title="Data that no claim has">
          <Table columns={unclaimedColumns} rows={unclaimed} />
        </Section>
      )}
    </>
  );
}
