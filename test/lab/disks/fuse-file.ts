// Serves one file through FUSE, one request at a time. The layouts are those of linux/fuse.h, version 7.31.
import { constants, openSync, readSync, writevSync } from 'node:fs';
import { execa } from 'execa';

export interface FileServer {
  sizeBytes: number;
  read: (offset: number, bytes: number) => Buffer;
  /** `data` is used again after the call. */
  write: (offset: number, data: Buffer) => void;
  flush: () => void;
}

const OPCODE = { getattr: 3, open: 14, read: 15, write: 16, fsync: 20, init: 26 };
/** forget, interrupt and batch_forget */
const UNANSWERED = [2, 36, 42];
const INIT_FLAG = { bigWrites: 1 << 5, maxPages: 1 << 22 };
const OPEN_DIRECT_IO = 1;
const ENOSYS = 38;
const BODY_AT = 40;
const DATA_AT = 80;
const MAX_BYTES = 1024 ** 2;

/** Mounts it over `path`, which is an empty file, and never returns. */
export async function serveFile(path: string, server: FileServer): Promise<never> {
  const fd = openSync('/dev/fuse', 'r+');
  const options = `fd=0,rootmode=${constants.S_IFREG.toString(8)},user_id=0,group_id=0`;
  await execa('mount', ['--internal-only', '-t', 'fuse', '-o', options, 'loopnas-disk', path], {
    // The types know of no descriptor above 9.
    stdin: fd as 3,
  });
  const request = Buffer.alloc(2 * MAX_BYTES);
  for (;;) {
    readSync(fd, request);
    if (UNANSWERED.includes(request.readUInt32LE(4))) continue;
    const body = answer(request, server);
    const header = words(16 + (body?.length ?? 0), 0, request.readUInt32LE(8), request.readUInt32LE(12));
    if (!body) header.writeInt32LE(-ENOSYS, 4);
    writevSync(fd, body ? [header, body] : [header]);
  }
}

function answer(request: Buffer, server: FileServer): Buffer | undefined {
  const [offset, bytes] = [Number(request.readBigUInt64LE(BODY_AT + 8)), request.readUInt32LE(BODY_AT + 16)];
  switch (request.readUInt32LE(4)) {
    case OPCODE.init: {
      const flags = INIT_FLAG.bigWrites | INIT_FLAG.maxPages;
      return Buffer.concat([words(7, 31, 0, flags, 0, MAX_BYTES, 1, MAX_BYTES / 4096)], 64);
    }
    case OPCODE.getattr: {
      const attributes = Buffer.concat([words(3600, 0, 0, 0, 1)], 104);
      attributes.writeBigUInt64LE(BigInt(server.sizeBytes), 24);
      words(constants.S_IFREG | 0o600, 1).copy(attributes, 76);
      return attributes;
    }
    case OPCODE.open:
      return words(0, 0, OPEN_DIRECT_IO, 0);
    case OPCODE.read:
      return server.read(offset, bytes);
    case OPCODE.write:
      server.write(offset, request.subarray(DATA_AT, DATA_AT + bytes));
      return words(bytes, 0);
    case OPCODE.fsync:
      server.flush();
      return words();
    default:
      return undefined;
  }
}

function words(...values: number[]): Buffer {
  return Buffer.from(Uint32Array.from(values).buffer);
}
