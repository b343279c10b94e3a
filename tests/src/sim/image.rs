//! What a crash leaves: the disk, and the replica if there is one.

use std::ops::Range;

use fastrand::Rng;
use keelfs_remote::sim::SimObjects;
use keelfs_wal::sim::{Call, SimDisk};

/// Its clones are the same machine.
#[derive(Clone)]
pub(super) struct Machine {
    pub disk: SimDisk,
    pub objects: Option<SimObjects>,
}

impl Machine {
    pub fn fork(&self) -> Self {
        self.with_disk(self.disk.fork())
    }

    /// With a copy of the replica, and of the requests that are on their way to it.
    pub fn with_disk(&self, disk: SimDisk) -> Self {
        Self { disk, objects: self.objects.as_ref().map(SimObjects::fork) }
    }

    pub fn clear_hooks(&self) {
        self.disk.clear_hook();
        self.objects.iter().for_each(SimObjects::clear_hook);
    }
}

/// What a power cut, or at times only the death of the process, leaves of a disk.
#[derive(Clone)]
pub(super) struct Image {
    pub machine: Machine,
    pub when: String,
}

impl Image {
    pub fn of(machine: &Machine, seed: u64, when: String) -> Self {
        match Rng::with_seed(seed).u8(..10) {
            0 => Self { machine: machine.fork(), when: format!("a kill {when}") },
            _ => Self {
                machine: machine.with_disk(machine.disk.crash(seed)),
                when: format!("a power cut {when}"),
            },
        }
    }

    pub fn before(call: &Call, machine: &Machine, seed: u64) -> Self {
        let when = format!("before step {} ({:?} {})", call.step, call.op, call.path);
        log::trace!("{when} {}+{}", call.offset, call.len);
        Self::of(machine, Rng::with_seed(seed ^ call.step).u64(..), when)
    }

    /// An image with only a part of the batch that `call` is to sync. Chance alone gives few.
    pub fn tearing(batch: Range<usize>, call: &Call, machine: &Machine, seed: u64) -> Option<Self> {
        let read =
            |disk: &SimDisk| Some(disk.read_file(call.path).ok()?.get(batch.clone())?.to_vec());
        let is_blank = |bytes: &[u8]| bytes.iter().all(|byte| *byte == 0);
        let whole =
            read(&machine.disk).filter(|bytes| !is_blank(bytes.get(512..).unwrap_or_default()))?;
        let mut images = (0..8).map(|nth| machine.disk.crash(seed ^ call.step << 8 ^ nth));
        let disk = images.find(|image| read(image).is_some_and(|b| b != whole && !is_blank(&b)))?;
        Some(Self {
            machine: machine.with_disk(disk),
            when: format!("a power cut that tears a batch at step {}", call.step),
        })
    }
}
