import { removalRules } from './nftables.ts';
import { field, IS_PLAIN } from './smb-match.ts';

// After a reconnect each mount logs in again, and the kernel repeats a refused login without end. Servers lock an
// account for that, and nothing tells the kernel to stop. So these rules let one mount try for all that have the
// same password. Once that is refused, they garble each further try, so that the server cannot count it against
// anyone, and show the kernel the refusal that it would have got.
//
// A login is two requests and two answers. The first request names the mount's last session, and the first answer its
// next. That is how the rules know a mount, through any number of reconnects and with no process running.

export interface FilteredMount {
  /** Both ids are in hex. The second is the same for all mounts with one password. */
  id: string;
  loginId: string;
  port: number;
  /** A session that it has or has had, in hex as on the wire. */
  sessionId?: string;
  /** The server has just taken its password. */
  isNew?: boolean;
  /** Its waiting writes should fail once its login is refused. */
  mayFailWrites: boolean;
}

// The fields are little-endian.
const IS_SESSION_SETUP = `${IS_PLAIN} ${field(12, 2)} 0x0100`;
const [STATUS, SEVERITY, SESSION, LAST_SESSION] = [field(8, 4), field(11, 1), field(40, 8), field(80, 8)];
const [NTLM_SIGNATURE, NTLM_TYPE] = [field(88, 4), field(96, 4)];
const [SUCCESS, MORE_PROCESSING_REQUIRED, LOGON_FAILURE] = ['0x00000000', '0x160000c0', '0x6d0000c0'];
const HAS_PASSWORD = `${NTLM_SIGNATURE} 0x4e544c4d ${NTLM_TYPE} 0x03000000`;
const IS_REFUSAL = `${SEVERITY} 0xc0 ${STATUS} != ${MORE_PROCESSING_REQUIRED}`;

// A garbled login costs only time, and each call that waits on the mount needs one before it fails.
const GARBLED_PER_SECOND = 20;

/** Makes the table or replaces its rules, which were `earlier`. What it has learnt of the mounts stays. */
export function loginRules(
  table: string,
  mounts: FilteredMount[],
  perSecond: number,
  earlier: string | undefined,
): string {
  const sets = new Map([
    portSet('paced', '1m'),
    portSet('garbled', '1m'),
    portSet('delayed', '2500ms'),
    ...mounts.flatMap(setsOf),
  ]);
  const stale = [...(earlier ?? '').matchAll(/^ {2}set (\w+) (\{.*\})$/gm)].filter(
    ([, name = '']) => !sets.has(name),
  );
  const ports = `{ ${[...new Set(mounts.map(({ port }) => port))].join(', ')} }`;
  const lines = (rulesOf: (mount: FilteredMount) => string[]): string =>
    mounts.flatMap(rulesOf).join('\n    ');
  return `${earlier === undefined ? removalRules(table) : ''}
add table inet ${table}
flush table inet ${table}
${stale.map(([, name, body]) => `add set inet ${table} ${name} ${body}\ndelete set inet ${table} ${name}`).join('\n')}
table inet ${table} {
${[...sets].map(([name, body]) => `  set ${name} ${body}`).join('\n')}
  chain requests {
    ${lines(requestRules)}
  }
  chain answers {
    ${lines(answerRules)}
    ${IS_REFUSAL} ${pace('paced', perSecond)}
  }
  chain connects {
    ${lines(({ id }) => [`delete @ports_${id} { tcp sport }`])}
    tcp sport @delayed drop
    ${lines(connectRules)}
  }
  chain output {
    type filter hook output priority -300
    tcp dport ${ports} tcp flags & syn == syn jump connects
    tcp dport ${ports} ${IS_SESSION_SETUP} jump requests
  }
  chain input {
    type filter hook input priority 200
    tcp sport ${ports} ${IS_SESSION_SETUP} jump answers
  }
}
${mounts
  .flatMap(({ id, loginId, sessionId, isNew }) => [
    ...(sessionId && /[^0]/.test(sessionId)
      ? [`add element inet ${table} sessions_${id} { 0x${sessionId} }`]
      : []),
    ...(isNew ? [`flush set inet ${table} refused_${loginId}`] : []),
  ])
  .join('\n')}
`;
}

/** The last four are flags: each holds the server's port, or nothing. */
function setsOf({ id, loginId }: FilteredMount): [string, string][] {
  return [
    [`sessions_${id}`, `{ typeof ${SESSION}; size 4096; flags dynamic; }`],
    portSet(`ports_${id}`, '1m'),
    portSet(`misled_${id}`, '1s'),
    portSet(`trying_${loginId}`, '3s'),
    portSet(`accepted_${loginId}`, '3s'),
    portSet(`refused_${loginId}`, '30m'),
  ];
}

/** TCP sends a dropped answer again, and until then the kernel waits, instead of trying the next login. */
function pace(set: string, perSecond: number): string {
  return `update @${set} { tcp dport limit rate over ${perSecond}/second burst 2 packets } drop`;
}

function portSet(name: string, timeout: string): [string, string] {
  return [name, `{ typeof tcp dport; size 4096; flags dynamic, timeout; timeout ${timeout}; }`];
}

/**
 * From Linux 6.8 a hard mount also repeats a flush until a login succeeds, and notices that its process was killed
 * only while it has no connection. A mount that was shown a false success connects anew at once. That is held up
 * for longer than the 2 s between two repeats.
 */
function connectRules({ id }: FilteredMount): string[] {
  return [`tcp dport @misled_${id} delete @misled_${id} { tcp dport } add @delayed { tcp sport } drop`];
}

function requestRules({ id, loginId }: FilteredMount): string[] {
  const sendsPassword = `${SESSION} @sessions_${id} ${HAS_PASSWORD}`;
  return [
    `${LAST_SESSION} @sessions_${id} update @ports_${id} { tcp sport }`,
    `${sendsPassword} update @ports_${id} { tcp sport } delete @sessions_${id} { ${LAST_SESSION} }`,
    `${sendsPassword} tcp dport @refused_${loginId} ${NTLM_SIGNATURE} set 0 accept`,
    `${sendsPassword} tcp dport @accepted_${loginId} accept`,
    `${sendsPassword} tcp dport @trying_${loginId} drop`,
    `${sendsPassword} add @trying_${loginId} { tcp dport } accept`,
  ];
}

function answerRules({ id, loginId, mayFailWrites }: FilteredMount): string[] {
  const isOurs = `tcp dport @ports_${id}`;
  const isGarbled = `${isOurs} ${IS_REFUSAL} tcp sport @refused_${loginId}`;
  return [
    `${isOurs} ${STATUS} ${MORE_PROCESSING_REQUIRED} add @sessions_${id} { ${SESSION} } accept`,
    `${isOurs} ${STATUS} ${SUCCESS} update @accepted_${loginId} { tcp sport } delete @trying_${loginId} { tcp sport } accept`,
    `${isGarbled} ${pace('garbled', GARBLED_PER_SECOND)}`,
    // A hard mount repeats a write until a login succeeds. It then opens its files again, and gives up if that fails.
    ...(mayFailWrites
      ? [
          `${isGarbled} limit rate 12/minute burst 1 packets update @misled_${id} { tcp sport } ${STATUS} set ${SUCCESS} accept`,
        ]
      : []),
    `${isGarbled} ${STATUS} set ${LOGON_FAILURE} accept`,
    `${isOurs} ${STATUS} ${LOGON_FAILURE} add @refused_${loginId} { tcp sport } accept`,
  ];
}
