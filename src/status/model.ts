// What `loopnas status -o json` prints, and the page shows. A time is in ISO 8601, and null means "not known" or "none".
import type { Fill } from '../base/fill.ts';

export interface Status {
  time: string;
  version: string;
  /** False in a controller that stands by, which knows of no work. */
  isLeader: boolean;
  problems: StatusProblem[];
  shares: ShareStatus[];
  volumes: VolumeStatus[];
  work: Work[];
  agents: AgentState[];
  unclaimed: Unclaimed[];
}

/** Something that needs a person. */
export interface StatusProblem {
  subject: string;
  /** Set if it is about a volume. */
  pvName?: string;
  message: string;
  /** It mends the problem, or else shows its cause. */
  command: string;
}

export interface ShareStatus {
  source: string;
  classes: string[];
  /** `failing`: its server answers, but it cannot be read. */
  state: 'up' | 'dead' | 'failing' | 'unknown';
  totalBytes: number | null;
  freeBytes: number | null;
  /** What its images take. Directory volumes would have to be walked, and are left out. */
  contents: {
    readAt: string;
    volumeBytes: number;
    snapshotBytes: number;
    trashBytes: number;
  } | null;
}

export interface VolumeStatus {
  pvName: string;
  claim: string;
  storageClass: string;
  source: string;
  folder: string;
  /** `ext4`, `xfs`, `block` or `directory`. */
  type: string;
  encrypted: boolean;
  sizeBytes: number;
  /** What its image takes on the share. */
  allocatedBytes: number | null;
  pods: string[];
  nodes: string[];
  /** Known while a node has it mounted. */
  fill: Fill | null;
  /** `idle`: no node has it. `waiting`: its share is away. `missing`: its share does not have it. */
  health: 'healthy' | 'idle' | 'nearly full' | 'waiting' | 'stopped' | 'missing' | 'unknown';
  snapshots: { count: number; usedBytes: number; newestAt: string | null } | null;
  newestBackupAt: string | null;
}

export interface Work {
  subject: string;
  task: string;
  progress: string;
}

export interface AgentState {
  node: string;
  pod: string;
  state: 'ready' | 'starting' | 'unheard';
  version: string | null;
  volumes: number;
}

export interface Unclaimed {
  pvName: string;
  /** The one that it had last. */
  claim: string | null;
  source: string;
  folder: string;
  state: 'released' | 'available' | 'no PV' | 'archived' | 'in the trash' | 'only snapshots';
  /** With its snapshots. */
  usedBytes: number | null;
  /** It brings the data back, or lists it. */
  command: string;
}

/** The rest is for the page of one volume. */
export interface VolumeDetail {
  /** Bytes a second. */
  traffic: { timeMs: number; read: number; written: number }[];
  events: { time: string; type: string; reason: string; message: string; count: number }[];
  snapshots: Moment[];
}

/** A snapshot or a backup. */
export interface Moment {
  name: string;
  time: string;
  origin: string;
  /** What it has added to its share or repository. */
  bytes: number | null;
}
