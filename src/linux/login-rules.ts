import { removalRules } from './nftables.ts';
import { field, IS_PLAIN } from './smb-match.ts';

// The fields are little-endian, so the last byte of a status is its severity.
const IS_SESSION_SETUP = `${IS_PLAIN} ${field(12, 2)} 0x0100`;
const MORE_PROCESSING_REQUIRED = '0x160000c0';
const IS_REFUSAL = `${field(11, 1)} 0xc0 ${field(8, 4)} != ${MORE_PROCESSING_REQUIRED}`;

/**
 * Replaces the table. It drops the refusals of logins that come faster than this on one connection.
 * TCP sends each again, and until then the kernel waits, instead of trying the next login.
 */
export function loginRules(table: string, ports: number[], perSecond: number): string {
  const isTooSoon = `update @refused { tcp dport limit rate over ${perSecond}/second burst 2 packets }`;
  return `${removalRules(table)}
table inet ${table} {
  set refused { typeof tcp dport; size 4096; flags dynamic, timeout; timeout 1m; }
  chain input {
    type filter hook input priority 200
    tcp sport { ${ports.join(', ')} } ${IS_SESSION_SETUP} ${IS_REFUSAL} ${isTooSoon} drop
  }
}
`;
}
