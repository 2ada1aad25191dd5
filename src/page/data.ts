import { useEffect, useState } from 'preact/hooks';
import { messageOf } from '../base/errors.ts';

export interface Polled<T> {
  /** The last answer, which stays while there is no new one. */
  value?: T;
  error?: string;
}

const POLL_MS = 3000;

/** Asks again and again while the tab is in view. The first request after a time away says so, and gets fresher facts. */
export function usePolled<T>(path: string, pvName?: string): Polled<T> {
  const [state, setState] = useState<Polled<T>>({});
  useEffect(() => {
    const left = new AbortController();
    let [isArrival, timer] = [true, 0];
    const poll = async (): Promise<void> => {
      const query = new URLSearchParams({ ...(pvName && { pv: pvName }), ...(isArrival && { arrival: '' }) });
      try {
        if (document.hidden && !isArrival)
          await new Promise((wake) => document.addEventListener('visibilitychange', wake, { once: true }));
        const response = await fetch(`api/${path}?${query.toString()}`, { signal: left.signal });
        if (!response.ok) throw new Error(await response.text());
        setState({ value: (await response.json()) as T });
        isArrival = false;
      } catch (error) {
        if (left.signal.aborted) return;
        setState(({ value }) => ({ value, error: messageOf(error) }));
        // A controller that comes back knows nothing yet. A repository that fails should not be asked at this pace.
        isArrival = path === 'status';
      }
      if (!left.signal.aborted) timer = window.setTimeout(() => void poll(), POLL_MS);
    };
    void poll();
    return () => (left.abort(), clearTimeout(timer));
  }, [path, pvName]);
  return state;
}
