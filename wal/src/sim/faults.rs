//! What can go wrong with a call, and the rules that decide when.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use super::SimDisk;

/// The kind of a call, named for the method of [`Disk`](crate::Disk) or [`DiskFile`](crate::DiskFile).
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub enum Op {
    Open,
    List,
    FileLen,
    Space,
    Read,
    Create,
    CreateFolder,
    Remove,
    RemoveFolder,
    Rename,
    Link,
    SyncFolder,
    Write,
    Sync,
    SetLen,
    Allocate,
}

impl Op {
    /// Whether the call changes or syncs something.
    pub fn is_step(self) -> bool {
        !matches!(self, Op::Open | Op::List | Op::FileLen | Op::Space | Op::Read)
    }
}

/// A call that is about to be made.
#[derive(Clone, Copy, Debug)]
pub struct Call<'a> {
    /// The number of steps before this call.
    pub step: u64,
    pub op: Op,
    /// For an open file, the path that opened it. For a rename or a link, the new name.
    pub path: &'a str,
    /// Of a read or a write; otherwise 0.
    pub offset: u64,
    /// Of a read or a write, or the length asked for; otherwise 0.
    pub len: u64,
}

/// How a call goes wrong. A fault that does not suit its call acts as [`Fault::Io`].
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Fault {
    /// EIO, and nothing changes.
    Io,
    /// ENOSPC, and nothing changes.
    NoSpace,
    /// This errno, and nothing changes.
    Errno(i32),
    /// A write stores only its first sectors, and gives EIO.
    ShortWrite,
    /// A file's sync gives EIO and its unsynced writes will never reach the disk, though later syncs succeed. As on
    /// Linux, reads still show them until the file is evicted.
    LostSync,
    /// A write succeeds, but lands at another block of its file, or nowhere if there is no other place.
    Misdirect,
}

impl Fault {
    pub(super) fn error(self) -> io::Error {
        io::Error::from_raw_os_error(match self {
            Fault::NoSpace => libc::ENOSPC,
            Fault::Errno(errno) => errno,
            Fault::Io | Fault::ShortWrite | Fault::LostSync | Fault::Misdirect => libc::EIO,
        })
    }
}

type Hook = Arc<dyn Fn(&SimDisk, &Call) + Send + Sync>;
type FaultRule = Box<dyn FnMut(&Call) -> Option<Fault> + Send>;
type PathRule = Box<dyn Fn(&str) -> bool + Send>;

#[derive(Default)]
pub(super) struct Rules {
    pub steps: u64,
    pub hook: Option<Hook>,
    pub by_step: BTreeMap<u64, Fault>,
    pub by_rule: Option<FaultRule>,
    pub ignored_syncs: Option<PathRule>,
}

impl Rules {
    /// Numbers a call, and returns the hook if it is to see it.
    pub fn count(&mut self, op: Op) -> (u64, Option<Hook>) {
        let step = self.steps;
        self.steps += u64::from(op.is_step());
        (step, self.hook.clone().filter(|_| op.is_step()))
    }

    pub fn fault_for(&mut self, call: &Call) -> Option<Fault> {
        let by_step = if call.op.is_step() { self.by_step.remove(&call.step) } else { None };
        by_step.or_else(|| self.by_rule.as_mut()?(call))
    }
}
