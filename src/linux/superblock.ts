export interface Superblock {
  /** The kernel driver: ext4 also mounts ext2 and ext3. */
  driver: 'ext4' | 'xfs';
  fsType: 'ext2' | 'ext3' | 'ext4' | 'xfs';
  sizeBytes: number;
  blockBytes: number;
  /** The mount options that leave the quotas of xfs as they are. It refuses any others on a read-only device. */
  quotaOptions: string[];
  /** False for an ext filesystem that was made without project quotas. */
  hasProjects: boolean;
  /** Whether ext was left mounted or saw errors. Only mounting tells this of xfs. */
  needsCheck: boolean;
  /** The share of xfs that inodes may take, which growing must repeat. */
  inodePercent: number;
}

/** Recognises a filesystem by its first 4 KiB. */
export function parseSuperblock(head: Buffer): Superblock | undefined {
  if (head.length < 2048) return undefined;
  if (head.toString('latin1', 0, 4) === 'XFSB') return parseXfs(head);
  if (head.readUInt16LE(1024 + 0x38) === 0xef53) return parseExt(head.subarray(1024));
  return undefined;
}

const XFS_QUOTAS = [
  { kind: 'u', counted: 0x1, enforced: 0x2 },
  { kind: 'g', counted: 0x40, enforced: 0x80 },
  { kind: 'p', counted: 0x8, enforced: 0x200 },
];

function parseXfs(block: Buffer): Superblock {
  const quotaFlags = block.readUInt16BE(176);
  const blockBytes = block.readUInt32BE(4);
  return {
    driver: 'xfs',
    fsType: 'xfs',
    sizeBytes: Number(block.readBigUInt64BE(8)) * blockBytes,
    blockBytes,
    quotaOptions: XFS_QUOTAS.filter(({ counted }) => quotaFlags & counted).map(({ kind, enforced }) =>
      quotaFlags & enforced ? `${kind}quota` : `${kind}qnoenforce`,
    ),
    hasProjects: true,
    needsCheck: false,
    inodePercent: block.readUInt8(127),
  };
}

const EXT = {
  hasJournal: 0x4,
  needsRecovery: 0x4,
  is64Bit: 0x80,
  ext3Features: 0x1f,
  cleanState: 1,
  hasProjects: 0x2000,
};

function parseExt(block: Buffer): Superblock {
  const blockBytes = 1024 * 2 ** block.readUInt32LE(0x18);
  const incompatible = block.readUInt32LE(0x60);
  const highBlocks = incompatible & EXT.is64Bit ? block.readUInt32LE(0x150) : 0;
  const olderType = block.readUInt32LE(0x5c) & EXT.hasJournal ? 'ext3' : 'ext2';
  return {
    driver: 'ext4',
    fsType: incompatible & ~EXT.ext3Features ? 'ext4' : olderType,
    sizeBytes: (highBlocks * 2 ** 32 + block.readUInt32LE(0x4)) * blockBytes,
    blockBytes,
    quotaOptions: [],
    hasProjects: (block.readUInt32LE(0x64) & EXT.hasProjects) !== 0,
    needsCheck: block.readUInt16LE(0x3a) !== EXT.cleanState || (incompatible & EXT.needsRecovery) !== 0,
    inodePercent: 0,
  };
}
