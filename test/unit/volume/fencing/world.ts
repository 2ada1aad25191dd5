// A model of an SMB server and of the kernels that hold an image on it, around the real protocol.
import { unattended } from '../../../../src/base/time.ts';
import { imageName, markerName } from '../../../../src/volume/format/layout.ts';
import { acquire, RELOCK_MS } from '../../../../src/volume/fencing/protocol.ts';

const failure = (code) => Object.assign(new Error(code), { code });

class Server {
  /** Every name that opens the image. Only a mutant has more than one. */
  imageNames = new Set([imageName(0)]);
  listedImage = imageName(0);
  markers = new Set();
  /** Each is `{ node, lock, serial }`. */
  handles = new Set();
  opens = 0;

  constructor(traits) {
    this.traits = traits;
  }

  open(node, name) {
    if (!this.imageNames.has(name)) throw failure('ENOENT');
    const handle = { node, lock: undefined, serial: ++this.opens };
    this.handles.add(handle);
    return handle;
  }

  rename(from, to) {
    if (from !== this.listedImage) throw failure('ENOENT');
    if (!this.traits.withoutRename) this.imageNames.delete(from);
    this.imageNames.add((this.listedImage = to));
  }

  others(handle) {
    return [...this.handles].filter((other) => other !== handle);
  }

  isKeptOut(handle, mode) {
    return (
      !this.traits.withoutLock &&
      this.others(handle).some(({ lock }) => lock === 'write' || (lock && mode === 'write'))
    );
  }

  lock(handle, mode) {
    if (this.isKeptOut(handle, mode)) return false;
    handle.lock = mode;
    return true;
  }

  dropSession(node) {
    for (const handle of this.handles) if (handle.node === node) this.handles.delete(handle);
  }
}

export class World {
  nowMs = 0;
  /** Calls of the protocol that wait for their turn. */
  pending = [];
  tenures = [];
  violations = [];
  takeovers = 0;
  staleWritesTried = 0;
  nodes = ['a', 'b', 'c'].map((name) => ({
    name,
    isConnected: true,
    isBusy: false,
    held: undefined,
    boots: 0,
  }));
  #holderIds = 0;
  #looks = 0;

  constructor(traits) {
    this.server = new Server(traits);
  }

  /** Takes the step that two numbers choose, from those that are possible now. */
  async step(kind, pick) {
    const node = this.nodes[pick % this.nodes.length];
    if (kind < 62) this.#advanceCall(pick);
    else if (kind < 70) this.#ask(node, pick % 7 === 0 ? 'read' : 'write');
    else if (kind < 88) this.#runKernel(node, pick);
    else if (kind < 90) this.#unmount(node);
    else if (kind < 92) this.#loseSession(node, false);
    else if (kind < 93) this.#crash(node);
    else if (kind < 95) for (const each of this.nodes) this.#loseSession(each, each.isConnected);
    else node.isConnected = true;
    for (let turn = 0; turn < 12; turn++) await undefined; // lets the protocol run up to its next call
  }

  #advanceCall(pick) {
    const ready = this.pending.filter(({ node }) => node.isConnected);
    const call = ready[pick % ready.length];
    this.pending = this.pending.filter((other) => other !== call);
    call?.perform();
  }

  #ask(node, mode) {
    if (node.isBusy || node.held) return;
    node.isBusy = true;
    node.opensBeforeAsking = this.server.opens;
    const holder = { holderId: (++this.#holderIds).toString(16), holderName: node.name, mode };
    const granted = ({ handle, marker, fenced }) => {
      this.takeovers += Math.sign(fenced.length);
      node.held = Object.assign(handle.file, { marker, mode, since: node.lastLook });
      this.#noteTenure(node.held);
    };
    acquire(this.#siteOf(node), holder, { graceMs: 1, lingerMs: 0 }, unattended)
      .then(granted, (error) => {
        if (!error.kind && !error.code) this.violations.push(`unexpected error: ${error.stack}`);
      })
      .finally(() => (node.isBusy = false));
  }

  /** A tenure starts at the protocol's last look. A node may learn of it only when it is already over. */
  #noteTenure(file) {
    for (const other of this.tenures.filter(({ mode }) => mode === 'write' || file.mode === 'write')) {
      const earlier = other.since < file.since ? other : file;
      earlier.isOver = true;
      if (earlier.isOpen && !earlier.wasDisconnected)
        this.violations.push('a holder that never lost its connection lost the image');
    }
    this.tenures.push(file);
  }

  /** The kernel's own steps, which no process of ours can order: reopen by name, lock again, write. */
  #runKernel(node, pick) {
    const file = node.held;
    if (!file || !node.isConnected) return;
    if (file.isOver && file.mode === 'write') this.staleWritesTried++;
    if (!this.server.handles.has(file.handle)) {
      if (!this.server.imageNames.has(file.name)) return;
      file.handle = this.server.open(node, file.name);
      file.mustRelock = true;
    } else if (file.mustRelock) this.#relock(file, this.server.traits.grantsLeases && pick % 5 === 0);
    else if (file.mode === 'write' && file.isOver) {
      const isAccepted = !this.server.traits.blocksReads || !this.server.isKeptOut(file.handle, 'write');
      if (isAccepted) this.violations.push('a node wrote an image that it had lost');
    }
  }

  /** A failure is only logged, and the handle stays. Under a lease the kernel may keep the lock to itself. */
  #relock(file, staysLocal = false) {
    file.mustRelock = false;
    if (!staysLocal && this.server.handles.has(file.handle)) this.server.lock(file.handle, file.lock);
  }

  /** A holder whose image has another name fails at its next reconnect, so only a close race may do that to it. */
  #rename(node, from, to) {
    const { server } = this;
    server.rename(from, to);
    if (!server.traits.grantsLeases || server.traits.withoutLeaseCheck) return;
    const wasOpenAllAlong = ({ held }) =>
      held && server.handles.has(held.handle) && held.handle.serial <= node.opensBeforeAsking;
    if (this.nodes.some(wasOpenAllAlong))
      this.violations.push('an image was renamed under a holder that had it open all along');
  }

  #unmount(node) {
    const file = node.held;
    if (!file || !node.isConnected) return;
    this.server.handles.delete(file.handle);
    Object.assign(file, { isOpen: false });
    node.held = undefined;
    this.pending.push({ node, perform: () => this.server.markers.delete(markerName(file.marker)) });
  }

  #loseSession(node, staysConnected) {
    node.isConnected = staysConnected;
    this.server.dropSession(node);
    for (const file of node.files ?? []) file.wasDisconnected = true;
  }

  #crash(node) {
    this.#loseSession(node, true);
    for (const file of node.files ?? []) file.isOpen = false;
    Object.assign(node, { held: undefined, isBusy: false, files: [] });
    this.pending = this.pending.filter((call) => call.node !== node);
  }

  #siteOf(node) {
    const { server } = this;
    const later = (effect) =>
      new Promise((resolve, reject) => {
        const perform = () => {
          try {
            resolve(effect());
          } catch (error) {
            reject(error);
          }
        };
        this.pending.push({ node, perform });
      });
    const open = (name) => {
      const file = { name, handle: server.open(node, name), isOpen: true };
      (node.files ??= []).push(file);
      const live = () => {
        if (!server.handles.has(file.handle)) file.handle = server.open(node, name);
        return file.handle;
      };
      return {
        file,
        tryLock: (mode) => later(() => server.lock(live(), mode) && Boolean((file.lock = mode))),
        canRead: () => later(() => !server.traits.blocksReads || !server.isKeptOut(live(), 'read')),
        isSoleOpener: () =>
          later(() => server.traits.withoutLeaseCheck || server.others(live()).length === 0),
        close: () => later(() => server.handles.delete(Object.assign(file, { isOpen: false }).handle)),
      };
    };
    return {
      label: 'the volume',
      locking: server.traits,
      list: () =>
        later(() => {
          node.lastLook = ++this.#looks;
          return [server.listedImage, ...server.markers];
        }),
      create: (name) => later(() => server.markers.add(name)),
      remove: (name) => later(() => server.markers.delete(name)),
      rename: (from, to) => later(() => this.#rename(node, from, to)),
      open: (name) => later(() => open(name)),
      nowMs: () => this.nowMs,
      pause: (ms) =>
        later(() => {
          this.nowMs += 1;
          // The one assumption about time, made only of servers with no leases.
          if (ms === RELOCK_MS) for (const { held } of this.nodes) if (held?.mustRelock) this.#relock(held);
        }),
    };
  }
}
