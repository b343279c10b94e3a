//! Makes up calls, mostly on paths that existed a moment ago.

use fastrand::Rng;
use rustix::fs::{FallocateFlags, FileType, OFlags, RenameFlags, XattrFlags};

use super::call::{Call, SLOTS};
use super::tree::Tree;
use crate::posix::acting::{COLLEAGUE, Identity, OWNER, ROOT, STRANGER};

const NAMES: [&str; 5] = ["a", "b", "c", "d", "e"];
const USERS: [Identity; 4] = [ROOT, OWNER, COLLEAGUE, STRANGER];
const ACLS: [&str; 2] = ["system.posix_acl_access", "system.posix_acl_default"];
const ATTRIBUTES: [&str; 7] =
    ["user.a", "user.b", "trusted.a", "security.a", "other.a", ACLS[0], ACLS[1]];

pub struct Generator {
    random: Rng,
    paths: Vec<String>,
    folders: Vec<String>,
}

impl Generator {
    pub fn new(seed: u64) -> Self {
        Self { random: Rng::with_seed(seed), paths: Vec::new(), folders: vec![".".to_owned()] }
    }

    pub fn learn(&mut self, tree: &Tree) {
        self.paths = tree.keys().skip(1).cloned().collect();
        self.folders = tree
            .iter()
            .filter(|(_, entry)| entry.is_folder)
            .map(|(path, _)| path.clone())
            .collect();
    }

    pub fn next(&mut self) -> (Identity, Call) {
        let identity = if self.random.bool() { ROOT } else { self.pick(&USERS) };
        let call = match self.random.u8(..10) {
            0..4 => self.on_descriptor(),
            4..8 => self.on_names(),
            _ => self.on_attributes(),
        };
        (identity, call)
    }

    fn on_descriptor(&mut self) -> Call {
        let slot = self.random.usize(..SLOTS);
        match self.random.u8(..24) {
            0..7 => Call::Open {
                slot,
                path: self.any_path(),
                flags: self.open_flags(),
                mode: self.mode(),
            },
            7 if self.random.bool() => Call::Open {
                slot,
                path: self.folder(),
                flags: OFlags::TMPFILE | OFlags::RDWR,
                mode: self.mode(),
            },
            7 => Call::Close(slot),
            8..11 => Call::Read { slot, offset: self.size(), length: self.size() as usize },
            11..16 => Call::Write {
                slot,
                offset: self.size(),
                length: self.size() as usize,
                seed: self.random.u64(..),
            },
            16 => Call::Resize { slot, length: self.size() },
            17..19 => {
                let (keep, zero) = (FallocateFlags::KEEP_SIZE, FallocateFlags::ZERO_RANGE);
                let flags = self.pick(&[
                    FallocateFlags::empty(),
                    keep,
                    keep | FallocateFlags::PUNCH_HOLE,
                    zero,
                    zero | keep,
                ]);
                Call::Allocate { slot, flags, offset: self.size(), length: self.size() }
            }
            19..21 => {
                let (from_offset, to_offset, length) =
                    (self.size(), self.size(), self.size() as usize);
                Call::Copy {
                    from: self.random.usize(..SLOTS),
                    from_offset,
                    to: slot,
                    to_offset,
                    length,
                }
            }
            21 => Call::Sync(slot),
            22 => Call::StatOpen(slot),
            _ => Call::LinkOpen { slot, path: self.new_path() },
        }
    }

    fn on_names(&mut self) -> Call {
        match self.random.u8(..24) {
            0..3 => Call::Put {
                path: self.any_path(),
                length: self.size() as usize,
                seed: self.random.u64(..),
            },
            3 => Call::Truncate { path: self.old_path(), length: self.size() },
            4 => Call::Stat(self.any_path()),
            5..8 => Call::Mkdir { path: self.new_path(), mode: self.mode() | 0o111 },
            8 => {
                let kind = self.pick(&[FileType::Fifo, FileType::Socket, FileType::RegularFile]);
                Call::Mknod { path: self.new_path(), kind, mode: self.mode() }
            }
            9 => Call::Symlink {
                target: self.pick(&["a", "b", "c/d", "."]).to_owned(),
                path: self.new_path(),
            },
            10..12 => Call::Link { from: self.old_path(), to: self.new_path() },
            12..18 => {
                let special = self.pick(&[
                    RenameFlags::NOREPLACE,
                    RenameFlags::EXCHANGE,
                    RenameFlags::WHITEOUT,
                ]);
                let flags = self.pick(&[RenameFlags::empty(), special]);
                Call::Rename { from: self.old_path(), to: self.any_path(), flags }
            }
            18..22 => Call::Unlink(self.old_path()),
            _ => Call::Rmdir(self.old_path()),
        }
    }

    fn on_attributes(&mut self) -> Call {
        let (path, name) = (self.old_path(), self.pick(&ATTRIBUTES));
        match self.random.u8(..12) {
            0..2 => Call::Chmod { path, mode: self.mode() },
            2..4 => {
                let (user, group) = (self.pick(&USERS).0, self.pick(&USERS).1);
                // Never neither: FUSE sends that just as it does the clearing of setuid before a write.
                let (user, group) = self.pick(&[
                    (Some(user), None),
                    (None, Some(group)),
                    (Some(user), Some(group)),
                ]);
                Call::Chown { path, user, group }
            }
            4..7 => {
                let (seconds, nanoseconds) =
                    (self.random.i64(-1 << 30..1 << 30), self.random.i64(0..1_000_000_000));
                Call::SetTimes { path, seconds, nanoseconds }
            }
            7..10 if ACLS.contains(&name) => {
                Call::SetAttribute { path, name, value: self.acl(), flags: XattrFlags::empty() }
            }
            7..10 => {
                let flags =
                    self.pick(&[XattrFlags::empty(), XattrFlags::CREATE, XattrFlags::REPLACE]);
                Call::SetAttribute {
                    path,
                    name,
                    value: vec![self.random.u8(..); self.random.usize(..9)],
                    flags,
                }
            }
            10 => Call::GetAttribute { path, name },
            _ => Call::RemoveAttribute { path, name },
        }
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())].clone()
    }

    fn folder(&mut self) -> String {
        self.folders[self.random.usize(..self.folders.len())].clone()
    }

    fn new_path(&mut self) -> String {
        match self.random.u8(..40) {
            0 => format!("{}/{}", self.folder(), "n".repeat(self.random.usize(255..=256))),
            1 => format!("{}/{}/", self.folder(), self.pick(&NAMES)),
            2 => format!("{}/{}/{}", self.folder(), self.pick(&NAMES), self.pick(&NAMES)),
            _ => format!("{}/{}", self.folder(), self.pick(&NAMES)),
        }
    }

    fn old_path(&mut self) -> String {
        self.random.choice(&self.paths).cloned().unwrap_or_else(|| self.new_path())
    }

    fn any_path(&mut self) -> String {
        if self.random.bool() { self.old_path() } else { self.new_path() }
    }

    /// Small ones are the most common, and the boundaries of blocks come often.
    fn size(&mut self) -> u64 {
        match self.random.u8(..16) {
            0..2 => 0,
            2..7 => self.random.u64(..100),
            7..11 => self.random.u64(1..5) * 4096 + self.random.u64(..3) - 1,
            11..15 => self.random.u64(..30_000),
            _ => self.random.u64(..600_000),
        }
    }

    fn mode(&mut self) -> u32 {
        let any = self.random.u32(..=0o7777);
        self.pick(&[0o777, 0o666, any | 0o666, any])
    }

    fn open_flags(&mut self) -> OFlags {
        let mut flags = self.pick(&[OFlags::RDWR, OFlags::RDWR, OFlags::WRONLY, OFlags::RDONLY]);
        let odds = [
            (OFlags::CREATE, 70),
            (OFlags::TRUNC, 20),
            (OFlags::APPEND, 15),
            (OFlags::EXCL, 10),
            (OFlags::NOFOLLOW, 10),
            (OFlags::SYNC, 5),
        ];
        for (flag, percent) in odds {
            flags.set(flag, self.random.u8(..100) < percent);
        }
        flags
    }

    /// An ACL in the kernel's form: a version, then a tag, permissions and id for each entry.
    fn acl(&mut self) -> Vec<u8> {
        const NO_ID: u32 = u32::MAX;
        let plain: &[(u16, u32)] = &[(1, NO_ID), (4, NO_ID), (32, NO_ID)];
        let named: &[(u16, u32)] =
            &[(1, NO_ID), (2, STRANGER.0), (4, NO_ID), (8, OWNER.1), (16, NO_ID), (32, NO_ID)];
        let mut bytes = 2_u32.to_le_bytes().to_vec();
        for &(tag, id) in self.pick(&[plain, named, named]) {
            let permissions = self.random.u16(..8) | self.random.u16(..8);
            bytes.extend(
                [&tag.to_le_bytes()[..], &permissions.to_le_bytes(), &id.to_le_bytes()].concat(),
            );
        }
        bytes
    }
}
