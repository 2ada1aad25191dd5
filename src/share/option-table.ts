/** Where an option goes, or that it goes nowhere. */
export type Destination =
  | 'connection' // how to reach the server
  | 'share' // how a CIFS mount shows files
  | 'filesystem' // a parameter of ext4 or xfs
  | 'attribute' // a flag of the pod's own mount
  | 'root' // owner and mode of a new image's root directory
  | 'account' // who logs in
  | 'ignored'
  | { dropped: string } // it would harm the volume, and loopnas's own setting stands
  | { refused: string };

export interface OptionRule {
  image: Destination;
  directory: Destination;
  /** The values that it takes. A rule with none is for a flag. */
  value?: { pattern: RegExp; hint: string };
  /** It may also be given with no value. */
  isFlagToo?: boolean;
  /** The one filesystem that has this option. */
  only?: 'ext4' | 'xfs';
  /** Values that an image volume cannot have. */
  valuesOnImage?: Record<string, Destination>;
  /** Not every supported kernel has it, and a share is mounted without it on one that has not. */
  isRecent?: boolean;
}

type Value = NonNullable<OptionRule['value']>;

const number: Value = { pattern: /^\d{1,10}$/, hint: 'a number' };
const id: Value = {
  pattern: /^\d{1,9}$|^[0-3]\d{9}$/,
  hint: 'a numeric id, since a name may mean another user on each node',
};
const mode: Value = { pattern: /^0?[0-7]{3,4}$/, hint: 'an octal mode such as 0775' };
const size: Value = { pattern: /^\d{1,10}[kmg]?$/i, hint: 'a size such as 256k' };
const word: Value = { pattern: /^[\w.-]{1,64}$/, hint: 'a name' };
const name: Value = { pattern: /^[^\p{Cc}%]{1,255}$/u, hint: 'a name' };
const label: Value = { pattern: /^[\w:.,-]{1,255}$/, hint: 'an SELinux context' };
const oneOf = (...words: string[]): Value => ({
  pattern: new RegExp(`^(${words.join('|').replaceAll('.', '\\.')})$`),
  hint: words.join(', '),
});

export const OWN_MOUNT = 'it tunes a plain SMB mount, and an image has a filesystem of its own';
const STALE = { dropped: 'it lets a node act on stale data' };
const OLD_DIALECT = { refused: 'fencing needs SMB 2.1 or later' };
const ITABLES = 'loopnas zeroes inode tables exactly where they need it';
export const FROM_NFS = 'it is an NFS option, and loopnas speaks SMB';

const onConnection: OptionRule = { image: 'connection', directory: 'connection' };
// An image brings real POSIX semantics, and its share mount has caching of its own choosing.
const onDirectory: OptionRule = { image: 'ignored', directory: 'share' };
const onImage: OptionRule = { image: 'filesystem', directory: { refused: 'it is for image volumes only' } };
const notOnImage = (dropped: string): OptionRule => ({ image: { dropped }, directory: 'share' });
const recent: OptionRule = { ...notOnImage(OWN_MOUNT), isRecent: true };
const everywhere = (destination: Destination): OptionRule => ({ image: destination, directory: destination });
const ofExt4: OptionRule = { ...onImage, only: 'ext4' };
const ofXfs: OptionRule = { ...onImage, only: 'xfs' };
const never = (refused: string): OptionRule => everywhere({ refused });

/** Names and values follow mount.cifs(8), ext4(5), xfs(5) and the kernel's parameter tables. */
const groups: [names: string, rule: OptionRule][] = [
  [
    'vers',
    {
      ...onConnection,
      value: oneOf('1.0', '2.0', '2.1', '3', '3.0', '3.02', '3.0.2', '3.1.1', '3.11', 'default'),
      valuesOnImage: { '1.0': OLD_DIALECT, '2.0': OLD_DIALECT },
    },
  ],
  [
    'sec',
    {
      ...onConnection,
      value: oneOf('none', 'krb5', 'krb5i', 'ntlm', 'ntlmi', 'ntlmv2', 'ntlmv2i', 'ntlmssp', 'ntlmsspi'),
    },
  ],
  [
    'port',
    {
      ...onConnection,
      value: {
        pattern: /^([1-9]\d{0,3}|[1-5]\d{4}|6[0-4]\d{3}|65[0-4]\d\d|655[0-2]\d|6553[0-5])$/,
        hint: 'a number from 1 to 65535',
      },
    },
  ],
  ['rsize wsize max_credits max_channels esize min_enc_offload cruid', { ...onConnection, value: number }],
  ['upcall_target', { ...onConnection, isRecent: true, value: oneOf('app', 'mount') }],
  ['nbsessinit nonbsessinit', { ...onConnection, isRecent: true }],
  ['guest', onConnection],
  ['netbiosname servern', { ...onConnection, value: word }],
  [
    'seal sign nodfs domainauto multichannel nomultichannel tcpnodelay notcpnodelay noblocksend noautotune rdma compress',
    onConnection,
  ],
  ['noresilienthandles nopersistenthandles signloosely ignore_signature witness', onDirectory],
  ['resilienthandles persistenthandles', notOnImage("it makes the server keep a dead node's lock")],
  ['username domain', { ...everywhere('account'), value: name }],

  ['uid gid', { image: 'root', directory: 'share', value: id }],
  ['dir_mode', { image: 'root', directory: 'share', value: mode }],
  ['file_mode', { ...onDirectory, value: mode }],
  ['iocharset', { ...onDirectory, value: word }],
  [
    'actimeo acdirmax acregmax echo_interval bsize rasize backupuid backupgid handletimeout',
    { ...onDirectory, value: number },
  ],
  // Without it a closed file stays open on the server a little longer.
  ['closetimeo', { ...onDirectory, isRecent: true, value: number }],
  ['retrans max_cached_dirs', { ...recent, value: number }],
  ['reparse', { ...recent, value: oneOf('default', 'none', 'nfs', 'wsl') }],
  [
    'symlink',
    { ...recent, value: oneOf('default', 'none', 'native', 'unix', 'mfsymlinks', 'sfu', 'nfs', 'wsl') },
  ],
  ['symlinkroot', { ...recent, value: { pattern: /^\/[\w./-]{0,255}$/, hint: 'an absolute path' } }],
  ['nativesocket nonativesocket unicode nounicode', recent],
  [
    'cache',
    {
      ...onDirectory,
      value: oneOf('strict', 'none', 'loose', 'ro', 'singleclient'),
      valuesOnImage: { loose: STALE, ro: STALE, singleclient: STALE },
    },
  ],
  [
    'perm noperm dynperm nodynperm forceuid noforceuid forcegid noforcegid setuids nosetuids mfsymlinks sfu nosfu',
    onDirectory,
  ],
  [
    'cifsacl nocifsacl idsfromsid modefromsid acl noacl user_xattr nouser_xattr brl nobrl forcemandatorylock rwpidforward',
    onDirectory,
  ],
  [
    'serverino noserverino nocase ignorecase mapposix nomapposix mapchars nomapchars nounix noposix nolinux',
    onDirectory,
  ],
  [
    'posixpaths noposixpaths hard nosoft intr nointr handlecache nohandlecache strictsync nostrictsync noac fsc',
    onDirectory,
  ],
  ['soft nohard', notOnImage('it turns a server outage into write errors inside the filesystem')],
  ['nolease locallease', notOnImage('fencing relies on the leases that the server grants')],
  ['unix posix linux', notOnImage('it makes the lock on the image advisory')],
  ['nodelete nosparse', notOnImage('image volumes need to delete files and to make sparse ones')],
  [
    'snapshot',
    {
      image: { refused: 'an image cannot be locked inside a snapshot' },
      directory: 'share',
      value: { pattern: /^\d{1,20}$/, hint: 'a time in NT format' },
    },
  ],

  ['ro noatime relatime strictatime nodiratime noexec nosuid', everywhere('attribute')],
  ['sync dirsync lazytime', { image: 'filesystem', directory: 'share' }],
  ['context fscontext defcontext rootcontext', { image: 'filesystem', directory: 'share', value: label }],
  ['discard nodiscard quota usrquota grpquota prjquota noquota grpid nogrpid bsdgroups sysvgroups', onImage],
  [
    'delalloc nodelalloc noauto_da_alloc dioread_lock dioread_nolock nodioread_nolock journal_checksum nojournal_checksum',
    ofExt4,
  ],
  [
    'bsddf minixdf block_validity noblock_validity nombcache no_mbcache no_prefetch_block_bitmaps debug',
    ofExt4,
  ],
  ['auto_da_alloc', { ...ofExt4, value: oneOf('0', '1'), isFlagToo: true }],
  [
    'commit inode_readahead_blks stripe max_batch_time min_batch_time max_dir_size_kb',
    { ...ofExt4, value: number },
  ],
  ['resuid resgid', { ...ofExt4, value: id }],
  ['journal_ioprio', { ...ofExt4, value: { pattern: /^[0-7]$/, hint: 'a number from 0 to 7' } }],
  ['mb_optimize_scan', { ...ofExt4, value: oneOf('0', '1') }],
  ['data_err', { ...ofExt4, value: oneOf('ignore', 'abort') }],
  ['jqfmt', { ...ofExt4, value: oneOf('vfsold', 'vfsv0', 'vfsv1') }],
  ['usrjquota grpjquota', { ...ofExt4, value: word }],
  [
    'data',
    {
      ...ofExt4,
      value: oneOf('ordered', 'journal', 'writeback'),
      valuesOnImage: { writeback: { refused: 'files can show old data after a crash' } },
    },
  ],
  [
    'errors',
    {
      ...onImage,
      image: 'ignored',
      value: oneOf('remount-ro', 'continue', 'panic'),
      valuesOnImage: {
        continue: { refused: 'writing to a damaged filesystem damages it further' },
        panic: { refused: "one volume's error would stop the whole node, where remount-ro stops the volume" },
      },
    },
  ],
  ['init_itable', { ...onImage, image: { dropped: ITABLES }, value: number, isFlagToo: true }],
  ['noinit_itable', { ...onImage, image: { dropped: ITABLES } }],
  [
    'journal_async_commit',
    { ...onImage, image: { dropped: 'the kernel refuses it with the usual data=ordered' } },
  ],
  [
    'dax',
    {
      ...onImage,
      image: { dropped: 'it needs persistent memory' },
      value: oneOf('always', 'never', 'inode'),
      isFlagToo: true,
    },
  ],
  ['inlinecrypt', { ...onImage, image: { dropped: 'it needs a disk that encrypts' } }],
  // Today's kernels do these anyway, or have removed them.
  [
    'nocheck oldalloc orlov nobh bh i_version prefetch_block_bitmaps attr2 noattr2 ikeep noikeep',
    { ...onImage, image: 'ignored' },
  ],
  ['check', { ...onImage, image: 'ignored', value: oneOf('none') }],
  ['inode32 inode64 largeio nolargeio wsync filestreams noalign swalloc', ofXfs],
  ['uquota gquota pquota qnoenforce uqnoenforce gqnoenforce pqnoenforce', ofXfs],
  ['logbufs logbsize allocsize', { ...ofXfs, value: size }],
  ['sunit swidth', { ...ofXfs, value: number }],
  ['journal_dev journal_path logdev rtdev', never("it would open another of the node's disks")],
  ['sb', never('a spare superblock is for repairs, which `loopnas fsck --repair` makes')],
  ['abort', never('it stops the filesystem')],
  ['nouid32', never('it cuts the owners of files to 16 bits')],
  ['warn_on_error', never("one volume's error could stop the whole node")],
  [
    'defaults rw async atime diratime exec suid nodev auto noauto nofail users nouser owner group mand nomand norelatime sloppy _netdev nosharesock noguest nouuid barrier nolazytime nostrictatime iversion noiversion silent loud',
    everywhere('ignored'),
  ],

  ['credentials cred', never('it reads a file on the node. Put the username and password in the Secret')],
  ['bind rbind move remount loop offset sizelimit rootfs', never('loopnas decides what is mounted where')],
  ['ip addr unc path prefixpath source srcaddr', never('the address comes from source alone')],
  ['dev', never("device files in a volume would open the node's disks to the pod")],
  ['multiuser', never("it logs in with the node's credentials instead of the volume's")],
  [
    'nfsvers minorversion proto tcp udp lock nolock local_lock timeo retry bg fg nconnect cto nocto lookupcache acregmin acdirmin resvport noresvport rdirplus nordirplus sharecache nosharecache softerr namlen clientaddr mountport mountproto mountvers mounthost xprtsec',
    never(FROM_NFS),
  ],
  ['nobarrier noload norecovery', never('it can lose writes that fsync has acknowledged')],
];

export const optionRules: ReadonlyMap<string, OptionRule> = new Map(
  groups.flatMap(([names, rule]) => names.split(' ').map((option) => [option, rule] as const)),
);

/** Other spellings that mount.cifs takes. */
export const optionAliases: ReadonlyMap<string, string> = new Map(
  Object.entries({
    user: 'username',
    dom: 'domain',
    workgroup: 'domain',
    dirmode: 'dir_mode',
    servernetbiosname: 'servern',
    modesid: 'modefromsid',
    setuidfromacl: 'idsfromsid',
    forcemand: 'forcemandatorylock',
  }),
);

/** Whole options that older manuals and fstabs spell another way. */
export const olderSpellings: ReadonlyMap<string, string> = new Map(
  Object.entries({
    direct: 'cache=none',
    directio: 'cache=none',
    forcedirectio: 'cache=none',
    strictcache: 'cache=strict',
    user: 'users',
    'barrier=1': 'barrier',
    'barrier=0': 'nobarrier',
    // mount.cifs looks names up where it runs, and these are the same in every image of Debian's family.
    'uid=root': 'uid=0',
    'gid=root': 'gid=0',
    'uid=www-data': 'uid=33',
    'gid=www-data': 'gid=33',
    'gid=users': 'gid=100',
    'uid=nobody': 'uid=65534',
    'gid=nogroup': 'gid=65534',
  }),
);

/** Options that undo each other before they reach the kernel. Of each group the last one given wins. */
export const opposites: readonly string[][] = [
  ['ro', 'rw'],
  ['exec', 'noexec'],
  ['suid', 'nosuid'],
  ['dev', 'nodev'],
  ['sync', 'async'],
  ['atime', 'noatime', 'relatime', 'strictatime'],
  ['diratime', 'nodiratime'],
  ['lazytime', 'nolazytime'],
  ['barrier', 'nobarrier'],
  ['perm', 'noperm'],
  ['guest', 'noguest'],
];
