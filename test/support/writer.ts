// A writer on a node whose acknowledged fsyncs are counted here, outside the node.
import { createInterface } from 'node:readline';
import { exec, HopelessError, waitFor } from '../lab/index.ts';
import { sh } from './nodes.ts';
import { unique } from './storage.ts';

// Each step appends a 4 KiB record and, now and then, makes a file. It prints the step after the fsyncs.
const WRITE = String.raw`
  use IO::Handle; use IO::Select; $| = 1;
  my ($dir, $pause) = @ARGV;
  sub flush_dir { open(my $d, '<', $_[0]) or die "open: $!"; $d->sync or die "fsync: $!" }
  sub put { syswrite($_[0], $_[1]) == length $_[1] or die "write: $!"; $_[0]->sync or die "fsync: $!" }
  mkdir $dir or die "mkdir: $!";
  open(my $log, '>', "$dir/log") or die "open: $!";
  flush_dir($_) for $dir, "$dir/..";
  for (my $step = 1; ; $step++) {
    put($log, sprintf('%08d', $step) x 512);
    if ($step % 8 == 0) { open(my $f, '>', "$dir/$step") or die "open: $!"; put($f, $step); flush_dir($dir) }
    print "$step\n";
    last if IO::Select->new(\*STDIN)->can_read($pause);
  }`;

// Prints, for each writer's folder, how many steps from the first are whole.
const READ = String.raw`
  for my $dir (@ARGV) {
    my ($step, $record) = (0);
    if (open(my $log, '<', "$dir/log")) {
      while (read($log, $record, 4096) && $record eq sprintf('%08d', $step + 1) x 512) {
        my $next = $step + 1;
        if ($next % 8 == 0) { open(my $f, '<', "$dir/$next") or last; <$f> eq $next or last }
        $step = $next;
      }
    }
    print "$step\n";
  }`;

export function startWriter(node, path, { pauseSeconds = 0.2 } = {}) {
  const name = unique('writer');
  const subprocess = exec(node, ['perl', '-e', WRITE, `${path}/${name}`, String(pauseSeconds)], {
    reject: false,
    buffer: { stdout: false },
  });
  const writer = {
    name,
    acknowledged: 0,
    isRunning: true,
    /** What it died of, or nothing if it was stopped. */
    ended: subprocess.then(({ exitCode, stderr }) => {
      writer.isRunning = false;
      return exitCode === 0 ? '' : stderr || `exit ${exitCode}`;
    }),
    stop() {
      subprocess.stdin.end();
      return writer.ended;
    },
    /** Waits for three more acknowledgements. */
    advance() {
      const goal = writer.acknowledged + 3;
      const hasAdvanced = async () => {
        if (!writer.isRunning) throw new HopelessError(`the writer on ${node} died: ${await writer.ended}`);
        return writer.acknowledged >= goal;
      };
      return waitFor(`the writer on ${node} to go on`, hasAdvanced, { intervalMs: 100 });
    },
  };
  createInterface(subprocess.stdout).on('line', (line) => (writer.acknowledged = Number(line)));
  return writer;
}

/** How many steps of each writer are whole in the volume at `path`. */
export async function stepsFound(node, path, ...writers) {
  const output = await sh(
    node,
    'cd "$1"; script=$2; shift 2; perl -e "$script" "$@"',
    path,
    READ,
    ...writers.map(({ name }) => name),
  );
  return output.split('\n').filter(Boolean).map(Number);
}

/** Reads a file from the server over and over. `stop` gives what it died of, or nothing. */
export function startReader(node, path) {
  const read = String.raw`
import mmap, os, select, sys
with open(sys.argv[1], 'wb') as file: file.write(b'r' * 65536); file.flush(); os.fsync(file)
fd, buffer = os.open(sys.argv[1], os.O_RDONLY | os.O_DIRECT), mmap.mmap(-1, 65536)
while not select.select([0], [], [], 0.1)[0]:
    buffer[:] = bytes(65536)
    assert os.preadv(fd, [buffer], 0) == 65536 and buffer[:] == b'r' * 65536`;
  const subprocess = exec(node, ['python3', '-c', read, `${path}/${unique('reader')}`], { reject: false });
  return { stop: () => (subprocess.stdin.end(), subprocess.then(({ stderr }) => stderr)) };
}
