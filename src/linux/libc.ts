import { close } from 'node:fs';
import { getSystemErrorMap, promisify } from 'node:util';
import koffi from 'koffi';

export type Argument = number | bigint | string | Buffer;

// Older C libraries have no wrappers for these. The numbers are the same on amd64 and arm64.
const syscallNumbers = {
  open_tree: 428,
  move_mount: 429,
  fsopen: 430,
  fsconfig: 431,
  fsmount: 432,
  fspick: 433,
  mount_setattr: 442,
};

type Name =
  | keyof typeof syscallNumbers
  | 'copy_file_range'
  | 'fallocate'
  | 'fcntl'
  | 'flock'
  | 'getpagesize'
  | 'ioctl'
  | 'memfd_create'
  | 'mkfifo'
  | 'mount'
  | 'prctl'
  | 'renameat2'
  | 'setxattr'
  | 'syncfs'
  | 'truncate'
  | 'umount2';

interface NativeFunction {
  (...words: (number | bigint)[]): number;
  async(...wordsAndCallback: unknown[]): void;
}

export const AT_FDCWD = -100;

// Past this many, a call fails instead of waiting. The default is 256, which a node's volumes can outnumber.
koffi.config({ max_async_calls: 4096 });

const WORDS = 6;
const functions = new Map<string, NativeFunction>();

/** Makes a call that may block, on a pool thread. Fails as `node:fs` does, with an errno name as `code`. */
export function call(name: Name, ...args: Argument[]): Promise<number> {
  const prepared = prepare(name, args);
  return new Promise((resolve, reject) => {
    prepared.native.async(...prepared.words, (error: Error | null, result: number) => {
      const errno = koffi.errno();
      // The callback's hold on `prepared` also keeps the buffers alive while the kernel uses them.
      if (error || result < 0) reject(error ?? systemError(prepared.name, errno));
      else resolve(result);
    });
  });
}

/** Makes a call that never waits for a disk or a server. */
export function callNow(name: Name, ...args: Argument[]): number {
  const prepared = prepare(name, args);
  const result = prepared.native(...prepared.words);
  if (result < 0) throw systemError(prepared.name, koffi.errno());
  return result;
}

export const closeDescriptor: (fd: number) => Promise<void> = promisify(close);

/** A buffer that starts on a page boundary, as direct I/O on a block device needs. */
export function alignedBuffer(bytes: number): Buffer {
  const padded = Buffer.alloc(bytes + 4096);
  const skip = 4096 - Number(koffi.address(padded) % 4096n);
  return padded.subarray(skip, skip + bytes);
}

interface Prepared {
  name: Name;
  native: NativeFunction;
  words: (number | bigint)[];
  values: Exclude<Argument, string>[];
}

function prepare(name: Name, args: Argument[]): Prepared {
  const number = (syscallNumbers as Record<string, number | undefined>)[name];
  const values = (number ? [number, ...args] : args).map((arg) =>
    typeof arg === 'string' ? Buffer.from(`${arg}\0`) : arg,
  );
  const words = Array.from({ length: WORDS }, (_, index) => {
    const value = values[index] ?? 0;
    return Buffer.isBuffer(value) ? koffi.address(value) : value;
  });
  return { name, native: lookUp(number ? 'syscall' : name), words, values };
}

// Every argument here is an integer or a pointer, so each travels in a register as one word.
function lookUp(symbol: string): NativeFunction {
  let native = functions.get(symbol);
  if (!native) {
    native = koffi.load(null).func(symbol, 'int', Array<string>(WORDS).fill('long')) as NativeFunction;
    functions.set(symbol, native);
  }
  return native;
}

// Errors of the CIFS client and of filesystems that libuv has no names for.
const extraCodes = new Map(
  Object.entries({
    ...koffi.os.errno,
    EREMOTE: 66,
    ELIBACC: 79,
    EHOSTDOWN: 112,
    EUCLEAN: 117,
    ENOKEY: 126,
    EKEYEXPIRED: 127,
    EKEYREVOKED: 128,
  }).map(([code, errno]) => [errno, code]),
);

function systemError(syscall: string, errno: number): Error {
  const [code = `errno ${errno}`, text = 'failed'] = getSystemErrorMap().get(-errno) ?? [
    extraCodes.get(errno),
  ];
  return Object.assign(new Error(`${code}: ${text}, ${syscall}`), { code, syscall });
}
