// @module-tag long
import { expect, test } from 'vitest';
import { boot, crash, nodeNames, waitFor } from '../../lab/index.ts';
import { eventOf } from '../../support/api.ts';
import { acknowledgedTo, foundBy, startWriters, timed } from '../../support/controllers.ts';
import { makeClass, makeVolume, ownServer } from '../../support/storage.ts';
import { agentReady, rolledOut } from '../../support/workloads.ts';

const parts = ['server', ...nodeNames];
const orders = parts.flatMap((first) => {
  const rest = parts.filter((part) => part !== first);
  return [rest, rest.toReversed()].map((others) => [first, ...others]);
});

const writerIn = (lines) => lines.at(-1)?.split(' ')[0];

test.for(orders)(
  'after a power cut, with %s, %s and %s started in turn, every pod writes again',
  async (order, context) => {
    const server = await ownServer(context);
    const apps = await Promise.all(
      [
        { node: 'node1', kind: 'StatefulSet', volumePlugin: 'csi' },
        { node: 'node2', kind: 'Deployment', volumePlugin: 'flex' },
      ].map(async ({ node, kind, volumePlugin }) => {
        const app = await startWriters(
          kind,
          node,
          await makeVolume(await makeClass({ volumePlugin }, { server }), '64Mi'),
        );
        const [pod] = await app.writing();
        return { node, app, pod, acknowledged: await acknowledgedTo(pod) };
      }),
    );

    await Promise.all([server.stop(), ...nodeNames.map(crash)]);
    try {
      for (const [index, part] of order.entries()) {
        if (part === 'server') {
          await server.start();
          continue;
        }
        await boot(part);
        await agentReady(part);
        if (index < order.indexOf('server'))
          await eventOf(apps.find(({ node }) => node === part).pod, /^FailedMount: .* refuses connections/);
      }
      await Promise.all(
        apps.map(async ({ app, acknowledged }) => {
          const findWriting = async () => {
            const [pod] = await app.pods();
            return ![undefined, writerIn(acknowledged)].includes(writerIn(await acknowledgedTo(pod))) && pod;
          };
          const pod = await timed(
            'a pod wrote',
            waitFor('a pod to write', findWriting, { intervalMs: 3000 }),
          );
          expect(await foundBy(pod)).toEqual(expect.arrayContaining(acknowledged));
          await app.remove();
        }),
      );
    } finally {
      await Promise.all(nodeNames.map((node) => boot(node)));
      await rolledOut();
    }
  },
);
