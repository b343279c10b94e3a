//! A put that waits for its commit, as a file with no name. A crash or a drop takes it away.

use std::io::{self, Read};

use keelfs_catalog::InodeId;
use nix::unistd::{getegid, geteuid};

use super::error::{Error, ErrorKind, Result};
use super::key;
use crate::drafts::HandleId;
use crate::engine::Engine;
use crate::engine::{Creator, NewKind};
use crate::engine::{OpenMode, WriteMode};
use crate::error::Errno;
use crate::state::Growth;

const PIECE_BYTES: usize = 1 << 20;

/// The owner and the permissions that a mount shows for what a program puts.
pub(super) fn creator(mode: u16) -> Creator {
    Creator { uid: geteuid().as_raw(), gid: getegid().as_raw(), mode, umask: 0o022 }
}

pub(super) struct PendingPut<'a> {
    engine: &'a Engine,
    pub(super) inode: InodeId,
    /// While it is open, the file stays and counts against its bucket or cache.
    pub(super) handle: HandleId,
    pub(super) size: u64,
}

impl<'a> PendingPut<'a> {
    pub(super) fn of_bytes(engine: &'a Engine, key: &[u8], bytes: &[u8]) -> Result<Self> {
        let pending = Self::create(engine, key).and_then(|mut pending| {
            bytes.chunks(pending.piece_bytes()).try_for_each(|piece| pending.append(piece))?;
            pending.publish()
        });
        pending.map_err(|errno| Error::of_errno("put", key, errno))
    }

    pub(super) fn of_stream(engine: &'a Engine, key: &[u8], mut from: impl Read) -> Result<Self> {
        let failed = |errno| Error::of_errno("put", key, errno);
        let unread = |error: io::Error| {
            Error::on_key(ErrorKind::Io, "put", key, format!("its source failed: {error}"))
        };
        let (mut pending, mut piece) = (Self::create(engine, key).map_err(failed)?, Vec::new());
        loop {
            piece.clear();
            let wanted = pending.piece_bytes();
            (&mut from).take(wanted as u64).read_to_end(&mut piece).map_err(unread)?;
            pending.append(&piece).map_err(failed)?;
            if piece.len() < wanted {
                return pending.publish().map_err(failed);
            }
        }
    }

    fn piece_bytes(&self) -> usize {
        (self.engine.options().memory_bytes / 8).min(PIECE_BYTES as u64) as usize
    }

    fn create(engine: &'a Engine, key: &[u8]) -> Result<Self, Errno> {
        let creator = creator(0o666);
        let mut state = engine.lock_with_room(|state| {
            let (folder, len) = key::nearest_folder(state.catalog.live(), key);
            Growth::of_path(folder, &key[len..])
        })?;
        // The folder decides the bucket, and what the file inherits.
        let (folder, _) = key::nearest_folder(state.catalog.live(), key);
        let kind = NewKind::Node(keelfs_catalog::Kind::File, 0);
        let inode = state.create(folder, None, kind, creator)?;
        let opened =
            state.open_new(inode, OpenMode { read: true, write: true, ..OpenMode::default() });
        let handle = opened.inspect_err(|_| state.drop_if_unused(inode))?.handle;
        Ok(Self { engine, inode, handle, size: 0 })
    }

    fn append(&mut self, piece: &[u8]) -> Result<(), Errno> {
        let (engine, mode) = (self.engine, WriteMode::default());
        if !piece.is_empty() {
            self.size = engine
                .wait_for(|reply| engine.write(self.handle, self.size, piece, mode, reply))?
                .end;
        }
        Ok(())
    }

    fn publish(self) -> Result<Self, Errno> {
        self.engine.publish_nameless(self.handle).map(|()| self)
    }
}

impl Drop for PendingPut<'_> {
    fn drop(&mut self) {
        self.engine.release(self.handle);
    }
}
