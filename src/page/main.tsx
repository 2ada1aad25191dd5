import { render, type JSX } from 'preact';
import { useEffect, useRef } from 'preact/hooks';
import type { Status } from '../status/model.ts';
import { ago } from '../status/words.ts';
import { useAddress } from './address.ts';
import { usePolled } from './data.ts';
import { Overview } from './overview.tsx';
import { Shares } from './shares.tsx';
import { Volume } from './volume.tsx';
import { Volumes } from './volumes.tsx';
import 'uplot/dist/uPlot.min.css';
import './page.css';

const VIEWS = { '': 'Overview', volumes: 'Volumes', shares: 'Shares' };

function Page(): JSX.Element {
  const address = useAddress();
  const { value: status, error } = usePolled<Status>('status');
  const [, view = '', ...rest] = address.pathname.split('/');
  const claim = rest.join('/');
  const main = useRef<HTMLElement>(null);
  const count = status?.problems.length ?? 0;
  useEffect(() => {
    document.title = `${count > 0 ? `(${count}) ` : ''}${claim ? `${claim} · ` : ''}loopnas`;
  }, [count, claim]);
  // The link that had the focus is gone with its view.
  useEffect(() => {
    if (claim) main.current?.focus({ preventScroll: true });
    scrollTo(0, 0);
  }, [address.pathname]);

  return (
    <>
      <header>
        <strong>
          <img src="icon.svg" alt="" /> loopnas
        </strong>
        <nav>
          {Object.entries(VIEWS).map(([path, label]) => (
            <a key={path} href={`#/${path}`} aria-current={path === view ? 'page' : undefined}>
              {label}
            </a>
          ))}
        </nav>
        <small>{status?.version}</small>
      </header>
      {error !== undefined && (
        <p class="banner" role="alert">
          <strong>No answer from the controller.</strong>{' '}
          {status && `This is how things were ${ago(status.time)}. `}
          Mounted volumes do not need it. Trying again: {error}
        </p>
      )}
      {status?.isLeader === false && (
        <p class="banner">This controller is not the leader, so work and its failures are missing.</p>
      )}
      <main ref={main} tabIndex={-1} class={error === undefined ? undefined : 'stale'}>
        {!status ? (
          error === undefined && <p class="quiet">Asking the controller…</p>
        ) : view === 'shares' ? (
          <Shares status={status} />
        ) : view !== 'volumes' ? (
          <Overview status={status} />
        ) : claim ? (
          <Volume status={status} claim={claim} />
        ) : (
          <Volumes status={status} address={address} />
        )}
      </main>
    </>
  );
}

render(<Page />, document.body);
