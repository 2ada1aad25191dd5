import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import * as z from 'zod';
import { RecordFolder } from '../../../src/base/record-folder.ts';

test('a reader leaves out the records that go while it reads', () => {
  const folder = mkdtempSync(join(tmpdir(), 'records-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const writer = new RecordFolder(folder, z.string(), String);
  const names = ['a', 'b', 'c'];
  for (const name of names) writer.save(name);
  const removeAll = (record) => {
    for (const name of names) writer.delete(name);
    return record;
  };
  expect(new RecordFolder(folder, z.string().transform(removeAll), String).all()).toHaveLength(1);
});
