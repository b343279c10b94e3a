//! Reads that need the replica, for cold data or for damage. The reader gets the right bytes, a little later.

use std::cell::Cell;
use std::ops::Range;
use std::time::Instant;

use keelfs_blobs::{Fault, PinnedBlob};

use super::file::Pieces;
use super::{At, Engine};
use crate::drafts::Piece;
use crate::error::{Errno, Result};
use crate::replica::failed;
use crate::tasks::Task;
use crate::text::escape;
use crate::workers::{Fetcher, Source};

pub(super) type RemoteRead = Box<dyn FnOnce(&Engine) + Send>;

impl Engine {
    /// Whether the replica may have what a read has failed on. It has nothing of caches.
    pub(super) fn may_fetch(&self, at: At, fault: &Fault) -> bool {
        let is_replicated = || {
            let state = self.state.read();
            !state.locate(at).is_ok_and(|(_, inode, _)| state.is_cache(inode.volume()))
        };
        self.fetcher.is_some()
            && (matches!(fault, Fault::Cold) || fault.is_damage() && is_replicated())
    }

    pub(super) fn read_ahead(&self, pieces: &Pieces) {
        let blobs = pieces.iter().filter_map(|(_, piece)| {
            if let Piece::Blob(blob, _) = piece { Some(blob.id()) } else { None }
        });
        if let Some(fetcher) = &self.fetcher {
            fetcher.note_read(blobs);
        }
    }

    /// Fills `out` with a cold blob's bytes from `skip` on, if they are in memory or on the disk by now.
    pub(super) fn read_near(
        &self,
        pinned: &PinnedBlob,
        skip: usize,
        out: &mut [u8],
        fault: Fault,
    ) -> Result<(), Fault> {
        let Some(fetcher) = &self.fetcher else { return Err(fault) };
        let id = pinned.id();
        if let Some((copy, stored)) = fetcher.landed(id) {
            self.context.metrics.cold_read_bytes.inc_by(out.len() as u64);
            return self.blob_reader.codec().read_from(id, &copy, &stored, skip, out);
        }
        let now =
            self.state.read().pin_blob(id).ok().filter(|now| now.describe() != pinned.describe());
        match now {
            Some(now) => self.blob_reader.read(&now, skip, out),
            // It may have left the disk under the read.
            None if pinned.describe().is_some_and(|it| it.place.is_cold()) => Err(Fault::Cold),
            None => Err(fault),
        }
    }

    /// Leaves a read to [`Task::RemoteRead`].
    pub(super) fn read_later(
        &self,
        at: At,
        span: Range<u64>,
        pieces: Pieces,
        take: impl FnOnce(Result<&[u8]>) + Send + 'static,
    ) {
        let since = Instant::now();
        self.remote_reads.lock().push_back(Box::new(move |engine| {
            engine.blob_reader.with_buffer((span.end - span.start) as usize, |out| {
                take(engine.fill_from_anywhere(at, (span, &pieces), out, since).map(|_| &*out));
            });
        }));
        match self.tasks.is_stopping() {
            true => while self.serve_remote_read() {},
            false => self.tasks.raise(Task::RemoteRead),
        }
    }

    /// False if there is none.
    pub(super) fn serve_remote_read(&self) -> bool {
        let mut reads = self.remote_reads.lock();
        let Some(read) = reads.pop_front() else { return false };
        if !reads.is_empty() {
            self.tasks.raise(Task::RemoteRead);
        }
        drop(reads);
        read(self);
        true
    }

    /// Fills `out` from `pieces`, and waits for the replica if that takes it. The read came at `since`.
    pub(super) fn fill_from_anywhere(
        &self,
        at: At,
        (span, pieces): (Range<u64>, &Pieces),
        out: &mut [u8],
        since: Instant,
    ) -> Result<usize> {
        let (offset, is_unreachable) = (span.start, Cell::new(false));
        let filled = self.fill(span, pieces, out, |pinned, skip, out, fault| {
            let Err(fault) = self.read_near(pinned, skip, out, fault) else { return Ok(()) };
            let Some(fetcher) = self.fetcher.as_ref().filter(|_| self.may_fetch(at, &fault)) else {
                return Err(fault);
            };
            match self.fetch_into(fetcher, (at, offset, since), (pinned, &fault), (skip, out)) {
                Ok(true) => return Ok(()),
                Ok(false) => {}
                Err(error) => {
                    log::error!(
                        "cannot read {}: {}",
                        self.path_to_print(at),
                        failed(&fetcher.finder().link.address)(error)
                    );
                    is_unreachable.set(matches!(fault, Fault::Cold));
                }
            }
            Err(fault)
        });
        filled.map_err(
            |fault| if is_unreachable.get() { Errno::IO } else { self.report_fault(at, &fault) },
        )
    }

    /// False if the replica has no sound copy.
    fn fetch_into(
        &self,
        fetcher: &Fetcher,
        (at, offset, since): (At, u64, Instant),
        (pinned, fault): (&PinnedBlob, &Fault),
        (skip, out): (usize, &mut [u8]),
    ) -> keelfs_remote::Result<bool> {
        let (id, state) = (pinned.id(), self.state.read());
        let (blob, inode) =
            (state.catalog.blobs().get(id).or(pinned.describe()), state.locate(at).map(|it| it.1));
        drop(state);
        let Some(blob) = blob else { return Ok(false) };
        let snapshot = if let At::Snapshot(lsn @ 1.., _) = at { Some(lsn) } else { None };
        let source =
            Source { snapshot, inode: inode.unwrap_or(keelfs_catalog::InodeId::ROOT), offset };
        // It has come to the disk since the read looked there.
        if matches!(fault, Fault::Cold)
            && !blob.place.is_cold()
            && self.read_near(pinned, skip, out, Fault::Cold).is_ok()
        {
            return Ok(true);
        }
        let Some((copy, stored)) = fetcher.get((id, blob), source, since)? else {
            return Ok(false);
        };
        match blob.place.is_cold() {
            true => _ = self.context.metrics.cold_read_bytes.inc_by(out.len() as u64),
            false => log::warn!("mended {} from the replica: {fault}", self.path_to_print(at)),
        }
        Ok(self.blob_reader.codec().read_from(id, &copy, &stored, skip, out).is_ok())
    }

    fn path_to_print(&self, at: At) -> String {
        let path =
            self.state.read().locate(at).ok().and_then(|(view, id, _)| view.path(id, usize::MAX));
        escape(&path.unwrap_or_else(|| b"a file".into()))
    }
}
