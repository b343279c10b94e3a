//! Checkpoint files: the catalog as of one LSN, and where in the log to go on from there.

use std::io::{self, Read, Write};

use keelfs_catalog::wire::{Wire, ensure};
use keelfs_catalog::{Catalog, Frozen};
use keelfs_wal::{FramedReader, FramedWriter, Lsn, Position, remove_if_present};

use super::{CHECKPOINTS, StoreFolder};

const PURPOSE: &str = "checkpoint";
const UNFINISHED: &str = "checkpoints/unfinished";

#[derive(Clone, Copy, Debug)]
pub(crate) struct Checkpoint {
    pub(crate) lsn: Lsn,
    /// A batch boundary at or before the record that follows `lsn`.
    pub(crate) position: Position,
    pub(crate) bytes: u64,
}

/// Calls `pause` between writes, which can slow the writer down or stop it.
struct Paused<W, F> {
    stream: W,
    pause: F,
}

impl<W: Write, F: FnMut() -> io::Result<()>> Write for Paused<W, F> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        (self.pause)()?;
        self.stream.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.stream.flush()
    }
}

impl Checkpoint {
    pub(crate) fn path(lsn: Lsn) -> String {
        format!("{CHECKPOINTS}/{:016x}", lsn.0)
    }

    /// The LSNs of the store's checkpoints, oldest first.
    pub(crate) fn list(store: &StoreFolder) -> io::Result<Vec<Lsn>> {
        let names = store.disk.list(CHECKPOINTS)?;
        let named = names.iter().filter(|name| name.len() == 16);
        Ok(named.filter_map(|name| u64::from_str_radix(name, 16).ok()).map(Lsn).collect())
    }

    /// Damage is `InvalidData`.
    pub(crate) fn read(store: &StoreFolder, lsn: Lsn) -> io::Result<(Self, Catalog)> {
        let path = Self::path(lsn);
        let mut file = FramedReader::open(&*store.disk, &path, &store.identity, PURPOSE)?;
        let mut head = [0; 8 + Position::BYTES];
        file.read_exact(&mut head)?;
        let (own_lsn, position) = <(u64, [u8; Position::BYTES])>::from_bytes(&head)?;
        let position = Position::from_bytes(&position);
        ensure(own_lsn == lsn.0, "it has another checkpoint's contents")?;
        ensure(position.last_lsn() <= lsn, "it skips a part of the log")?;
        let catalog = Catalog::read_from(file, store.identity.store_id, store.tag_bytes())?;
        Ok((Self { lsn, position, bytes: store.disk.file_len(&path)? }, catalog))
    }

    /// Writes and syncs the file under a name that recovery ignores.
    pub(crate) fn write(
        &mut self,
        store: &StoreFolder,
        catalog: &Frozen,
        pause: impl FnMut() -> io::Result<()>,
    ) -> io::Result<()> {
        Self::discard_unfinished(store)?;
        let stream =
            FramedWriter::create(&*store.vital_disk, UNFINISHED, &store.identity, PURPOSE)?;
        let mut file = Paused { stream, pause };
        file.write_all(&(self.lsn.0, self.position.to_bytes()).to_bytes())?;
        catalog.write_to(&mut file)?;
        self.bytes = file.stream.finish()?;
        Ok(())
    }

    /// Gives the written file its name. The log must be durable through its LSN.
    pub(crate) fn install(&self, store: &StoreFolder) -> io::Result<()> {
        store.vital_disk.rename(UNFINISHED, &Self::path(self.lsn))?;
        store.disk.sync_folder(CHECKPOINTS)
    }

    pub(crate) fn discard_unfinished(store: &StoreFolder) -> io::Result<()> {
        remove_if_present(&*store.disk, UNFINISHED)
    }
}
