import { randomBytes } from 'node:crypto';
import {
  closeSync,
  constants,
  mkdirSync,
  openSync,
  readFileSync,
  renameSync,
  rmSync,
  writeSync,
} from 'node:fs';
import { Socket } from 'node:net';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { messageOf } from '../base/errors.ts';
import { log } from '../base/log.ts';
import { callNow } from '../linux/libc.ts';
import { labelForKubelet } from '../linux/selinux.ts';

// Each call of the shim takes one slot, a folder with a FIFO for the reply. A new slot is made as soon as a
// call arrives, so this limits only how many can arrive at once.
const SPARE_SLOTS = 64;

/** Takes the shim's arguments, and returns one line that fits a pipe's buffer. */
export type Answer = (words: string[]) => Promise<string>;

/** The agent's end of the channel in shim.sh: root-only, and made of what `sh` alone can use. */
export function openChannel(folder: string, answer: Answer): void {
  rmSync(folder, { recursive: true, force: true, maxRetries: 5 });
  mkdirSync(folder, { mode: 0o700 });
  // A confined kubelet may use no FIFO with the label of /run.
  labelForKubelet(folder);
  const bell = new Socket({ fd: openFifo(join(folder, 'bell')), writable: false });
  const spares = new Map<string, number>();

  const addSlot = (): void => {
    const name = `slot-${randomBytes(6).toString('hex')}`;
    const draft = join(folder, `.${name}`);
    mkdirSync(draft);
    spares.set(name, openFifo(join(draft, 'reply')));
    renameSync(draft, join(folder, name));
  };

  const serve = async (name: string): Promise<void> => {
    const reply = spares.get(name);
    if (reply === undefined) return;
    spares.delete(name);
    try {
      const words = takeCall(join(folder, name));
      addSlot();
      writeSync(reply, `${await answer(words)}\n`);
    } finally {
      closeSync(reply);
    }
  };

  createInterface(bell).on('line', (name) => {
    serve(name).catch((error: unknown) => log.error(`could not answer the flex shim: ${messageOf(error)}`));
  });
  for (let count = 0; count < SPARE_SLOTS; count++) addSlot();
}

/** The call holds the Secret, so it leaves the disk at once. The shim has its FIFO open already. */
function takeCall(slot: string): string[] {
  const taken = slot.replace(/slot-(\w+)$/, '.taken-$1');
  renameSync(slot, taken);
  const words = readFileSync(join(taken, 'call'), 'utf8').split('\0').slice(0, -1);
  rmSync(taken, { recursive: true });
  return words;
}

function openFifo(path: string): number {
  callNow('mkfifo', path, 0o600);
  return openSync(path, constants.O_RDWR | constants.O_NONBLOCK);
}
