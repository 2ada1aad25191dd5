import { login } from './storage.ts';
import { agentOn, loopnas } from './workloads.ts';

/** Runs `loopnas doctor` on a node, and gives each finding that is not OK as a line. */
export async function doctor(source, { node = 'node1', ...other } = {}) {
  const { username, password } = { ...login, ...other };
  const { exitCode, stdout } = await loopnas(['doctor', source, '--credentials=-', '-o', 'json'], {
    input: `username=${username}\npassword=${password}\n`,
    inside: await agentOn(node),
  });
  const bad = JSON.parse(stdout).findings.filter(({ status }) => status !== 'ok');
  return { exitCode, bad: bad.map(({ check, detail, remedy }) => `${check}: ${detail}. ${remedy ?? ''}`) };
}
