// The pieces that several views use.
import type { ComponentChildren, JSX } from 'preact';
import { useState } from 'preact/hooks';
import { fractionOf, NEARLY_FULL, type Amounts } from '../base/fill.ts';
import type { StatusProblem, Work } from '../status/model.ts';
import { ago, NONE, percent } from '../status/words.ts';
import { addressOf } from './address.ts';

const TONES: Record<string, string[]> = {
  good: ['healthy', 'up', 'ready'],
  warning: ['nearly full', 'waiting', 'starting', 'Warning'],
  bad: ['stopped', 'missing', 'dead', 'failing', 'unheard'],
};

export function Badge({ state, children }: { state: string; children?: string }): JSX.Element {
  const tone = Object.keys(TONES).find((key) => TONES[key]?.includes(state)) ?? '';
  return <span class={`badge ${tone}`}>{children ?? state}</span>;
}

export function Section({ title, children }: { title: string; children: ComponentChildren }): JSX.Element {
  return (
    <section aria-label={title}>
      <h2>{title}</h2>
      {children}
    </section>
  );
}

export function Command({ text }: { text: string }): JSX.Element {
  const [copied, setCopied] = useState('');
  return (
    <div class="command">
      <code>{text}</code>
      <button
        onClick={() => void navigator.clipboard.writeText(text).then(() => setCopied(text))}
        onBlur={() => setCopied('')}
      >
        {copied === text ? 'Copied' : 'Copy'}
      </button>
    </div>
  );
}

export function Meter({ amounts }: { amounts: Amounts | undefined }): JSX.Element {
  if (!amounts) return <>{NONE}</>;
  const fraction = fractionOf(amounts);
  return (
    <span class="meter">
      <span class="bar">
        <span class={fraction >= NEARLY_FULL ? 'full' : 'volumes'} style={{ width: `${fraction * 100}%` }} />
      </span>
      {percent(amounts)}
    </span>
  );
}

export function Ago({ time }: { time: string | null | undefined }): JSX.Element {
  if (!time) return <>{NONE}</>;
  return (
    <time dateTime={time} title={new Date(time).toLocaleString()}>
      {ago(time)}
    </time>
  );
}

export interface Column<T> {
  label: string;
  cell: (row: T) => ComponentChildren;
  /** In place of the plain label. */
  head?: JSX.Element;
  order?: 'ascending' | 'descending';
}

/** On a narrow screen each row becomes a card, and each cell shows its column's label. */
export function Table<T>({
  columns,
  rows,
  keyOf,
}: {
  columns: Column<T>[];
  rows: T[];
  keyOf?: (row: T) => string;
}): JSX.Element {
  return (
    <table>
      <thead>
        <tr>
          {columns.map(({ label, head, order }) => (
            <th key={label} scope="col" aria-sort={order} class={head && 'sortable'}>
              {head ?? label}
            </th>
          ))}
        </tr>
      </thead>
      <tbody>
        {rows.map((row, index) => (
          <tr key={keyOf?.(row) ?? index}>
            {columns.map(({ label, cell }) => (
              <td key={label} data-label={label}>
                {cell(row)}
              </td>
            ))}
          </tr>
        ))}
      </tbody>
    </table>
  );
}

export function Problems({ problems }: { problems: StatusProblem[] }): JSX.Element | null {
  if (problems.length === 0) return null;
  return (
    <ul class="problems" aria-label="Problems">
      {problems.map(({ subject, pvName, message, command }, index) => (
        <li key={index}>
          <p>
            <strong>{pvName ? <a href={addressOf(subject)}>{subject}</a> : subject}</strong>: {message}
          </p>
          <Command text={command} />
        </li>
      ))}
    </ul>
  );
}

export function UnderWay({ work }: { work: Work[] }): JSX.Element | null {
  if (work.length === 0) return null;
  const columns: Column<Work>[] = [
    { label: 'For', cell: ({ subject }) => subject },
    { label: 'Work', cell: ({ task }) => task },
    { label: 'Progress', cell: ({ progress }) => progress || NONE },
  ];
  return (
    <Section title="Under way">
      <Table columns={columns} rows={work} />
    </Section>
  );
}
