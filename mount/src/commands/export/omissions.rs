//! What a target could not take, counted so that each kind is named once.

use std::collections::BTreeMap;
use std::fmt::Display;

use keelfs_fs::engine::Kind;

use super::walk::{Entry, show_path};
use crate::output::count;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Omission {
    Symlink,
    Fifo,
    Socket,
    Device,
    HardLink,
    Owner,
    SetId,
    Mode,
    Times,
    Xattrs,
    Acl,
    Flags,
}

impl Omission {
    /// For an entry that is left out whole, and is neither a file nor a folder.
    pub fn of_kind(kind: Kind) -> Self {
        match kind {
            Kind::Symlink => Self::Symlink,
            Kind::Fifo => Self::Fifo,
            Kind::Socket => Self::Socket,
            _ => Self::Device,
        }
    }

    fn describe(self, number: u64) -> String {
        let of_files = |what| format!("{what} of {}", count(number, "file"));
        match self {
            Self::Symlink => count(number, "symbolic link"),
            Self::Fifo => count(number, "FIFO"),
            Self::Socket => count(number, "socket"),
            Self::Device => count(number, "device"),
            Self::HardLink => format!("{}, copied instead", count(number, "hard link")),
            Self::Owner => of_files("the owner"),
            Self::SetId => of_files("the setuid or setgid bit"),
            Self::Mode => of_files("the mode"),
            Self::Times => of_files("the exact times"),
            Self::Xattrs => of_files("extended attributes"),
            Self::Acl => of_files("the ACL"),
            Self::Flags => of_files("the chattr flags"),
        }
    }
}

/// For each kind, how often it was met, and where and why the first time.
#[derive(Default)]
pub struct Omissions(BTreeMap<Omission, (u64, String)>);

impl Omissions {
    pub fn add(&mut self, omission: Omission, entry: &Entry, why: impl Display) {
        let first = || (0, format!("{}: {why}", show_path(entry.path)));
        self.0.entry(omission).or_insert_with(first).0 += 1;
    }

    pub fn lines(&self) -> impl Iterator<Item = String> {
        self.0.iter().map(|(omission, (number, first))| {
            let such_as = if *number > 1 { "such as " } else { "" };
            format!("not exported: {} ({such_as}{first})", omission.describe(*number))
        })
    }
}
