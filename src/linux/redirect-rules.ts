import { isIPv6 } from 'node:net';
import { removalRules } from './nftables.ts';

export interface Redirect {
  from: string;
  port: number;
  to: string;
}

/**
 * Replaces the table. It changes the destination of new connections that the kernel itself makes,
 * whose sockets belong to no user. Each redirect lapses unless it is loaded again.
 */
export function redirectRules(table: string, redirects: Redirect[]): string {
  const families = [
    { family: 'ip', type: 'ipv4_addr', own: redirects.filter(({ from }) => !isIPv6(from)) },
    { family: 'ip6', type: 'ipv6_addr', own: redirects.filter(({ from }) => isIPv6(from)) },
  ].filter(({ own }) => own.length > 0);
  const maps = families.map(({ family, type, own }) => {
    const elements = own.map(({ from, port, to }) => `${from} . ${port} : ${to}`).join(', ');
    return `map moved_${family} { type ${type} . inet_service : ${type}; timeout 2m; elements = { ${elements} }; }`;
  });
  const rules = families.map(
    ({ family }) => `dnat ${family} to ${family} daddr . tcp dport map @moved_${family}`,
  );
  return `${removalRules(table)}
table inet ${table} {
  ${maps.join('\n  ')}
  chain output {
    type nat hook output priority -110
    meta skuid 0-4294967294 return
    ${rules.join('\n    ')}
  }
}
`;
}
