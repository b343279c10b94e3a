//! Making the simulated disk fail, or lie about a kind of sync.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use keelfs_wal::sim::{Call, Fault, Op, SimDisk};

/// Each kind of sync that a store relies on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sync {
    Pack,
    LargeFile,
    CollectorOutput,
    Log,
    NewSegment,
    Checkpoint,
    Header,
    TornTailCopy,
    TopFolder,
    DataFolder,
    LogFolder,
    CheckpointFolder,
    QuarantineFolder,
}

impl Sync {
    /// Whether it happens only while a store is being made.
    pub(super) fn is_of_creation(self) -> bool {
        matches!(self, Self::Header | Self::TopFolder)
    }

    pub(super) fn ignore_on(self, disk: &SimDisk) {
        // Data files differ only in how they are written: packs and the collector's output are
        // allocated first, and only packs are written to again after a sync.
        let kinds = Arc::new(Mutex::new(BTreeMap::<String, Sync>::new()));
        let seen = kinds.clone();
        disk.fail_when(move |call| {
            let mut kinds = seen.lock().unwrap();
            match call.op {
                Op::Allocate => drop(kinds.insert(call.path.into(), Self::CollectorOutput)),
                Op::Create => drop(kinds.remove(call.path)),
                _ => {}
            }
            None
        });
        disk.ignore_syncs(move |path| {
            self == match path.split_once('/').unwrap_or((path, "")) {
                ("", _) => Self::TopFolder,
                ("data", "") => Self::DataFolder,
                ("wal", "") => Self::LogFolder,
                ("checkpoints", "") => Self::CheckpointFolder,
                ("quarantine", "") => Self::QuarantineFolder,
                ("header.creating", _) => Self::Header,
                ("wal", "spare.tmp") => Self::NewSegment,
                ("wal", _) => Self::Log,
                ("checkpoints", _) => Self::Checkpoint,
                ("quarantine", name) if name.starts_with("torn-") => Self::TornTailCopy,
                ("data", _) => match kinds.lock().unwrap().get_mut(path) {
                    Some(kind) => std::mem::replace(kind, Self::Pack),
                    None => Self::LargeFile,
                },
                _ => return false,
            }
        });
    }
}

/// What has been injected so far.
#[derive(Default)]
pub(super) struct Injected {
    pub first: Option<(Fault, Op, String)>,
    /// A sync or a write to the log has failed, so the store must be read-only.
    pub is_final: bool,
    /// A write to the log was misdirected, which may cost records that were acknowledged.
    pub hit_log: bool,
}

pub(super) type Injections = Arc<Mutex<Injected>>;

/// Makes a call go wrong some time from now, and with `Errors` at times all later ones like it.
pub(super) fn inject(disk: &SimDisk, rng: &mut Rng, misdirect: bool, injections: Injections) {
    // Calls that only read are so many that they would seldom leave a fault for the others.
    let counts_reads = !misdirect && rng.u8(..5) == 0;
    let (mut calls_left, lasts, mut rng) = (rng.u32(..200), rng.u8(..4) == 0, rng.fork());
    disk.fail_when(move |call: &Call| {
        let mut injected = injections.lock().unwrap();
        let fault = match &injected.first {
            Some((fault, op, path)) => {
                let is_alike = *op == call.op && path.get(..3) == call.path.get(..3);
                Some(*fault).filter(|_| lasts && is_alike && !misdirect)?
            }
            None if !(call.op.is_step() || counts_reads) => return None,
            None if calls_left > 0 || misdirect && call.op != Op::Write => {
                calls_left = calls_left.saturating_sub(1);
                return None;
            }
            None => match (call.op, rng.u8(..3)) {
                _ if misdirect => Fault::Misdirect,
                (Op::Write, 0) => Fault::ShortWrite,
                (Op::Sync, 0) => Fault::LostSync,
                (op, 1) if op.is_step() => Fault::NoSpace,
                _ => Fault::Io,
            },
        };
        injected.first.get_or_insert((fault, call.op, call.path.into()));
        // A write that finds the disk full is made again with the reserve's room.
        let writes_log =
            call.op == Op::Write && call.path.ends_with(".log") && !matches!(fault, Fault::NoSpace);
        injected.hit_log |= misdirect && call.path.starts_with("wal/");
        injected.is_final |=
            !misdirect && (writes_log || matches!(call.op, Op::Sync | Op::SyncFolder));
        Some(fault)
    });
}
