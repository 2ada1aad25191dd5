// The controller keeps a list of what each share holds. It and the commands in its pod leave word here when they
// change a share, so that an unchanged one need not be read again.
import { createHash, randomUUID } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { messageOf, unless } from '../base/errors.ts';
import { warnOnce } from '../base/log.ts';
import { statusDir } from '../base/names.ts';
import { shareIdentity, type Source } from './source.ts';

export function noteChange(source: Source): void {
  const path = stampPath(source);
  try {
    if (path) writeFileSync(path, randomUUID());
  } catch (error) {
    warnOnce(`the status page may lag behind: ${messageOf(error)}`);
  }
}

/** Differs after each change. */
export async function readStamp(source: Source): Promise<string | undefined> {
  const path = stampPath(source);
  return path && unless(['ENOENT'], readFile(path, 'utf8'));
}

function stampPath(source: Source): string | undefined {
  const folder = statusDir();
  return (
    folder && join(folder, `changed-${createHash('sha256').update(shareIdentity(source)).digest('hex')}`)
  );
}
