//! A seeded disk in memory that crashes, fails and rots on request.
//!
//! It promises less than real disks do, so what survives here survives there. At a crash, each unsynced write is
//! dropped, kept or torn by sector, in any order; so is each change of length; and each unsynced change to a folder
//! is kept or lost on its own. A rename is atomic within one folder; between two, each half has its own fate.

mod content;
mod faults;
mod file;
mod handle;
mod state;

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::disk::{Access, Disk, DiskFile, Space};
use faults::Rules;
pub use faults::{Call, Fault, Op};
use handle::Handle;
use state::State;

/// A simulated [`Disk`]. Clones share one disk.
#[derive(Clone)]
pub struct SimDisk(Arc<Shared>);

/// The two locks are never held together, nor while a hook runs.
struct Shared {
    state: Mutex<State>,
    rules: Mutex<Rules>,
}

impl SimDisk {
    /// An empty disk of 1 TiB. The seed decides [`Disk::random`] and the details of faults.
    pub fn new(seed: u64) -> SimDisk {
        SimDisk::holding(State::new(seed))
    }

    fn holding(state: State) -> SimDisk {
        SimDisk(Arc::new(Shared { state: Mutex::new(state), rules: Mutex::default() }))
    }

    /// A new disk with what a power cut now might leave. It has this one's capacity, and none of its hooks or rules.
    pub fn crash(&self, seed: u64) -> SimDisk {
        SimDisk::holding(self.0.state.lock().crash(seed))
    }

    /// A new disk with what a killed process would leave: everything, with the unsynced still unsynced.
    pub fn fork(&self) -> SimDisk {
        SimDisk::holding(self.0.state.lock().fork())
    }

    /// The number of steps so far. A step is a call that changes or syncs something; the first is step 0.
    pub fn steps(&self) -> u64 {
        self.0.rules.lock().steps
    }

    /// Calls `hook` before every step, with no lock held, so that it can take a [`SimDisk::crash`] image.
    pub fn set_hook(&self, hook: impl Fn(&SimDisk, &Call) + Send + Sync + 'static) {
        self.0.rules.lock().hook = Some(Arc::new(hook));
    }

    pub fn clear_hook(&self) {
        self.0.rules.lock().hook = None;
    }

    /// Makes the step with this number go wrong.
    pub fn fail_step(&self, step: u64, fault: Fault) {
        self.0.rules.lock().by_step.insert(step, fault);
    }

    /// Asks `rule` about every call, reads too, in place of any earlier rule. It must not use this disk.
    pub fn fail_when(&self, rule: impl FnMut(&Call) -> Option<Fault> + Send + 'static) {
        self.0.rules.lock().by_rule = Some(Box::new(rule));
    }

    /// Ends all that [`SimDisk::fail_step`] and [`SimDisk::fail_when`] asked for.
    pub fn clear_faults(&self) {
        let mut rules = self.0.rules.lock();
        rules.by_step.clear();
        rules.by_rule = None;
    }

    /// Makes the sync of a file or folder succeed and do nothing, wherever `rule` holds for its path.
    pub fn ignore_syncs(&self, rule: impl Fn(&str) -> bool + Send + 'static) {
        self.0.rules.lock().ignored_syncs = Some(Box::new(rule));
    }

    /// Makes any growth of a file fail with ENOSPC if it would take [`SimDisk::used_bytes`] above `bytes`.
    pub fn set_capacity(&self, bytes: u64) {
        self.0.state.lock().capacity = bytes;
    }

    /// The lengths, in whole blocks, of all files that have a name or are open. Holes count as used.
    pub fn used_bytes(&self) -> u64 {
        self.0.state.lock().used_bytes()
    }

    /// The paths of all files, sorted.
    pub fn files(&self) -> Vec<String> {
        self.0
            .state
            .lock()
            .walk()
            .into_iter()
            .filter_map(|(path, file)| file.map(|_| path))
            .collect()
    }

    /// A hash of all names and contents as a reader sees them.
    pub fn digest(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        for (path, file) in self.0.state.lock().walk() {
            (path, file.map(|file| file.visible())).hash(&mut hasher);
        }
        hasher.finish()
    }

    /// A whole file. Like the two calls below, this is no step and never meets a fault.
    pub fn read_file(&self, path: &str) -> io::Result<Vec<u8>> {
        let mut state = self.0.state.lock();
        let content = state.file_at(path)?.visible();
        let mut bytes = vec![0; content.len as usize];
        content.read(&mut bytes, 0);
        Ok(bytes)
    }

    /// Creates or overwrites a file, and syncs it and its folder.
    pub fn write_file(&self, path: &str, bytes: &[u8]) -> io::Result<()> {
        self.0.state.lock().write_file(path, bytes)
    }

    /// Flips bit `bit` (0 to 7) of the byte at `offset`, on disk and in the cache.
    pub fn flip_bit(&self, path: &str, offset: u64, bit: u8) -> io::Result<()> {
        self.0.state.lock().file_at(path)?.flip_bit(offset, bit)
    }

    /// Counts a call, runs the hook, and picks the call's fault.
    fn begin(&self, op: Op, path: &str, offset: u64, len: u64) -> Option<Fault> {
        let (step, hook) = self.0.rules.lock().count(op);
        let call = Call { step, op, path, offset, len };
        if let Some(hook) = hook {
            hook(self, &call);
        }
        self.0.rules.lock().fault_for(&call)
    }

    /// Runs a call that can only succeed or fail as a whole.
    fn plain<T>(
        &self,
        op: Op,
        path: &str,
        act: impl FnOnce(&mut State) -> io::Result<T>,
    ) -> io::Result<T> {
        match self.begin(op, path, 0, 0) {
            Some(fault) => Err(fault.error()),
            None => act(&mut self.0.state.lock()),
        }
    }

    fn ignores_sync(&self, path: &str) -> bool {
        self.0.rules.lock().ignored_syncs.as_ref().is_some_and(|rule| rule(path))
    }
}

impl Disk for SimDisk {
    fn open(&self, path: &str, access: Access) -> io::Result<Arc<dyn DiskFile>> {
        let create = access == Access::Create;
        let id = self.plain(if create { Op::Create } else { Op::Open }, path, |state| {
            state.open(path, create)
        })?;
        Ok(Arc::new(Handle { disk: self.clone(), id, path: path.into(), access }))
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.plain(Op::List, folder, |state| state.list(folder))
    }

    fn file_len(&self, path: &str) -> io::Result<u64> {
        self.plain(Op::FileLen, path, |state| Ok(state.file_at(path)?.visible().len))
    }

    fn create_folder(&self, path: &str) -> io::Result<()> {
        self.plain(Op::CreateFolder, path, |state| state.create_folder(path))
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        self.plain(Op::Remove, path, |state| state.remove(path))
    }

    fn remove_folder(&self, path: &str) -> io::Result<()> {
        self.plain(Op::RemoveFolder, path, |state| state.remove_folder(path))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.plain(Op::Rename, to, |state| state.rename(from, to))
    }

    fn link(&self, from: &str, to: &str) -> io::Result<()> {
        self.plain(Op::Link, to, |state| state.link(from, to))
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        let ignored = self.ignores_sync(folder);
        self.plain(
            Op::SyncFolder,
            folder,
            |state| if ignored { Ok(()) } else { state.sync_folder(folder) },
        )
    }

    fn space(&self) -> io::Result<Space> {
        self.plain(Op::Space, "", |state| {
            Ok(Space { total_bytes: state.capacity, free_bytes: state.free_bytes() })
        })
    }

    fn random(&self, bytes: &mut [u8]) {
        self.0.state.lock().rng.fill(bytes);
    }
}
