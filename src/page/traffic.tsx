import type { JSX } from 'preact';
import { useEffect, useRef } from 'preact/hooks';
import UPlot from 'uplot';
import type { VolumeDetail } from '../status/model.ts';
import { NONE, size } from '../status/words.ts';

const HEIGHT = 200;
/** Steps of the axis that are round in KiB and MiB. */
const STEPS = Array.from({ length: 36 }, (_, power) => 2 ** power);

export function Traffic({ traffic }: Pick<VolumeDetail, 'traffic'>): JSX.Element {
  const box = useRef<HTMLDivElement>(null);
  const chart = useRef<UPlot>(null);
  useEffect(() => {
    const element = box.current as HTMLDivElement;
    const plot = (chart.current = new UPlot(optionsFor(element), [[], [], []], element));
    const observer = new ResizeObserver(() => plot.setSize({ width: element.clientWidth, height: HEIGHT }));
    observer.observe(element);
    const scheme = matchMedia('(prefers-color-scheme: dark)');
    scheme.onchange = () => plot.redraw(false);
    return () => ((scheme.onchange = null), observer.disconnect(), plot.destroy());
  }, []);
  useEffect(() => {
    chart.current?.setData([
      traffic.map(({ timeMs }) => timeMs / 1000),
      traffic.map(({ read }) => read),
      traffic.map(({ written }) => written),
    ]);
  }, [traffic]);
  return (
    <div class="card">
      <div ref={box} class="chart" role="img" aria-label="Bytes read and written each second" />
    </div>
  );
}

function optionsFor(element: HTMLElement): UPlot.Options {
  // Asked at each drawing, so that it follows dark mode.
  const colour = (name: string) => (): string => getComputedStyle(element).getPropertyValue(`--${name}`);
  const rate = (bytes: number | null): string => (bytes === null ? NONE : `${size(bytes)}/s`);
  const clock = (seconds: number | null): string =>
    seconds === null ? NONE : new Date(seconds * 1000).toLocaleTimeString('en-GB');
  const axis = {
    stroke: colour('quiet'),
    grid: { stroke: colour('line'), width: 1 },
    ticks: { show: false },
  };
  const line = (label: string, name: string): UPlot.Series => ({
    label,
    stroke: colour(name),
    width: 2,
    value: (_, bytes) => rate(bytes),
  });
  return {
    width: element.clientWidth,
    height: HEIGHT,
    cursor: { drag: { x: false } },
    scales: { y: { range: (_, __, most) => [0, Math.max(4096, most * 1.1)] } },
    axes: [
      { ...axis, space: 90, size: 30, values: (_, times) => times.map(clock) },
      { ...axis, size: 80, incrs: STEPS, values: (_, rates) => rates.map(rate) },
    ],
    series: [
      { label: 'at', value: (_, seconds) => clock(seconds) },
      line('read', 'volumes'),
      line('written', 'trash'),
    ],
  };
}
