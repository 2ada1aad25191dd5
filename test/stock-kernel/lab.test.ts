import { expect, test } from 'vitest';
import { samba } from '../lab/index.ts';
import { sh } from '../support/nodes.ts';

const FLOOD = `
  sent() { cat /sys/class/net/eth0/statistics/tx_packets; }
  for round in 1 2 3 4 5 6; do
    before=$(sent)
    timeout 4 socat -b 64 -u /dev/zero "UDP-SENDTO:$1:9" || true
    echo $(($(sent) - before))
  done`;

test(
  "an emulated node's network card goes on through a flood of small packets",
  { tags: ['long'] },
  async () => {
    const rounds = (await sh('node1', FLOOD, samba.address)).split('\n').map(Number);
    expect(rounds).toHaveLength(6);
    expect(rounds.filter((packets) => packets === 0)).toEqual([]);
  },
);
