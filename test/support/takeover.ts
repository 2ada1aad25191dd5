import { mount, mountEventually } from './nodes.ts';
import { startWriter, stepsFound } from './writer.ts';

/** Mounts a volume, and waits until a writer on it has had fsyncs acknowledged. */
export async function holdAndWrite(node, volume) {
  const path = await mount(node, volume);
  const writer = startWriter(node, path);
  await writer.advance();
  return { volume, path, writer };
}

/** Asks for a held volume until the node has it, and counts the old writer's steps there. */
export async function takeOver(node, { volume, writer }) {
  const askedMs = performance.now();
  const path = await mountEventually(node, volume);
  console.log(`${node} had the volume ${Math.round((performance.now() - askedMs) / 1000)} s after asking`);
  return { path, found: (await stepsFound(node, path, writer))[0] };
}
