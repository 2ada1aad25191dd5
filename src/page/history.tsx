import type { JSX } from 'preact';
import { useState } from 'preact/hooks';
import type { Moment, VolumeStatus } from '../status/model.ts';
import { ago, loopnas, size } from '../status/words.ts';
import type { Polled } from './data.ts';
import { Ago, Command, Table, type Column } from './parts.tsx';

type Entry = Moment & { kind: 'snapshot' | 'backup' };

interface Props {
  volume: VolumeStatus;
  snapshots: Moment[];
  backups: Polled<Moment[] | null>;
}

const FIRST_ENTRIES = 8;

export function History({ volume: { claim, type }, snapshots, backups }: Props): JSX.Element {
  const [shown, setShown] = useState(FIRST_ENTRIES);
  const entries: Entry[] = [
    ...snapshots.map((one) => ({ ...one, kind: 'snapshot' as const })),
    ...(backups.value ?? []).map((one) => ({ ...one, kind: 'backup' as const })),
  ].sort((a, b) => b.time.localeCompare(a.time));
  const columns: Column<Entry>[] = [
    {
      label: 'Name',
      cell: ({ kind, name }) => (
        <span>
          <i class={`${kind}s`} /> {kind} {name}
        </span>
      ),
    },
    { label: 'When', cell: ({ time }) => <Ago time={time} /> },
    { label: 'Origin', cell: ({ origin }) => origin },
    { label: 'Takes', cell: ({ bytes }) => size(bytes) },
    ...(type === 'block'
      ? []
      : [
          {
            label: 'Its files',
            cell: ({ kind, name }: Entry) => (
              <Command text={loopnas('files', 'ls', claim, `--${kind}`, name)} />
            ),
          },
        ]),
  ];
  return (
    <>
      <div class="card">
        {entries.length > 0 && <Timeline entries={entries} />}
        {backups.value === null && (
          <p class="quiet">It has no backups, since its class has no backupSecret.</p>
        )}
        {backups.error !== undefined && <p class="bad">Its backups cannot be listed: {backups.error}</p>}
        {backups.value === undefined && backups.error === undefined && (
          <p class="quiet">Reading the repository…</p>
        )}
        {type !== 'directory' && (
          <Command
            text={loopnas('snapshot', 'create', claim, `manual-${new Date().toISOString().slice(0, 10)}`)}
          />
        )}
        {backups.value && <Command text={loopnas('backup', 'create', claim)} />}
      </div>
      {entries.length > 0 && <Table columns={columns} rows={entries.slice(0, shown)} />}
      {entries.length > shown && (
        <p>
          <button onClick={() => setShown(Infinity)}>Show all {entries.length}</button>
        </p>
      )}
    </>
  );
}

/** `entries` are newest first. */
function Timeline({ entries }: { entries: Entry[] }): JSX.Element {
  const oldest = entries.at(-1)?.time ?? '';
  const [startMs, nowMs] = [Date.parse(oldest), Date.now()];
  const placeOf = (time: string): number =>
    Math.min(100, (100 * (Date.parse(time) - startMs)) / Math.max(1, nowMs - startMs));
  return (
    <div class="timeline" role="img" aria-label={`A timeline from ${ago(oldest)} to now`}>
      {(['snapshot', 'backup'] as const).map((lane) => (
        <div key={lane}>
          <small>{lane}s</small>
          <span class="lane">
            {entries
              .filter(({ kind }) => kind === lane)
              .map(({ name, time }) => (
                <i
                  key={name}
                  class={`${lane}s`}
                  title={`${name}, ${ago(time)}`}
                  style={{ left: `${placeOf(time)}%` }}
                />
              ))}
          </span>
        </div>
      ))}
      <div>
        <span />
        <span class="ends">
          <small>{ago(oldest)}</small>
          <small>now</small>
        </span>
      </div>
    </div>
  );
}
