// When a TCP reset arrives, a send that is under way fails, and some kernels then drop its write. When the
// connection ends with a FIN, they repeat it. So these nftables rules turn each reset into a FIN.
//
// A sender that waits for room in its socket would wait 20 s more. So the resets that answer its further
// segments become acknowledgements of them, which lets it finish at once. That data goes nowhere, and
// is sent again on the next connection, as is every SMB request that got no answer.
import type { CifsConnection } from './cifs-connections.ts';
import { field, IS_ENCRYPTED, IS_PLAIN } from './smb-match.ts';

export interface FilteredConnection extends Partial<CifsConnection> {
  clientGuid: string;
  port: number;
}

const IS_NEGOTIATE = `${IS_PLAIN} ${field(12, 2)} 0`;

/** Makes the table, or replaces its rules. What it has learnt of the connections stays. */
export function resetRules(table: string, connections: FilteredConnection[]): string {
  const families = ['ip', 'ip6'].map((family) => familyRules(family, connections));
  const ports = `{ ${[...new Set(connections.map(({ port }) => port))].join(', ')} }`;
  return `
add table inet ${table}
flush table inet ${table}
table inet ${table} {
  counter resets {}
  ${families.flatMap(({ sets }) => sets).join('\n  ')}
  chain sent {
    ${families.flatMap(({ sent }) => sent).join('\n    ')}
  }
  chain resets {
    ${families.flatMap(({ reset }) => reset).join('\n    ')}
  }
  # Both hooks lie between the socket and any address translation.
  chain output {
    type filter hook output priority -300
    tcp dport ${ports} jump sent
  }
  chain input {
    type filter hook input priority 200
    tcp sport ${ports} tcp flags & rst == rst jump resets
  }
}
`;
}

function familyRules(
  family: string,
  connections: FilteredConnection[],
): Record<'sets' | 'sent' | 'reset', string[]> {
  const [ours, broken, lastSent] = ['ours', 'broken', 'last_sent'].map((name) => `${name}_${family}`);
  const outgoing = `${family} daddr . tcp dport . tcp sport`;
  const incoming = `${family} saddr . tcp sport . tcp dport`;
  const expiring = 'size 4096; flags dynamic, timeout; timeout 10m';
  const forgetSent = `delete @${lastSent} { tcp sport : tcp sequence }`;
  // A new connection is known by the GUID in its first message, and one that is open by its session.
  const signs = connections.flatMap(({ clientGuid, sessionId }) => [
    `${IS_NEGOTIATE} ${field(76, 16)} 0x${clientGuid}`,
    ...(sessionId
      ? [`${IS_PLAIN} ${field(40, 8)} 0x${sessionId}`, `${IS_ENCRYPTED} ${field(44, 8)} 0x${sessionId}`]
      : []),
  ]);
  return {
    sets: [
      `set ${ours} { typeof ${outgoing}; ${expiring}; }`,
      `set ${broken} { typeof ${outgoing}; ${expiring}; }`,
      `map ${lastSent} { typeof tcp sport : tcp sequence; ${expiring}; }`,
    ],
    sent: [
      // Someone else may be using the port now.
      ...[`delete @${ours} { ${outgoing} }`, `delete @${broken} { ${outgoing} }`, forgetSent].map(
        (forget) => `tcp flags & syn == syn ${forget}`,
      ),
      `${outgoing} @${broken} ${forgetSent}`,
      `${outgoing} @${broken} add @${lastSent} { tcp sport : tcp sequence } return`,
      ...[`${outgoing} @${ours}`, ...signs].map((sign) => `${sign} update @${ours} { ${outgoing} } return`),
    ],
    reset: [
      `${incoming} @${ours} counter name resets update @${broken} { ${incoming} }`,
      `${incoming} @${ours} tcp flags & ack == ack tcp flags set fin | ack accept`,
      `${incoming} @${ours} tcp ackseq set tcp dport map @${lastSent} tcp window set 65535 tcp flags set fin | ack accept`,
      `${incoming} @${ours} drop`,
    ],
  };
}
