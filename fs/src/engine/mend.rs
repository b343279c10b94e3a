//! Reads that meet damage in a store with a replica. The reader gets the right bytes, a little later.

use std::ops::Range;

use keelfs_blobs::{Fault, PinnedBlob};

use super::file::Pieces;
use super::{At, Engine};
use crate::error::Result;
use crate::replica::failed;
use crate::tasks::Task;
use crate::text::escape;
use crate::workers::Mender;

pub(super) type DamagedRead = Box<dyn FnOnce(&Engine) + Send>;

impl Engine {
    /// A replica has nothing of caches.
    pub(super) fn may_mend(&self, at: At, fault: &Fault) -> bool {
        let is_replicated = || {
            let state = self.state.read();
            !state.locate(at).is_ok_and(|(_, inode, _)| state.is_cache(inode.volume()))
        };
        self.mender.is_some() && fault.is_damage() && is_replicated()
    }

    /// Fills `out` from `pieces`, and waits for the replica if that takes it.
    pub(super) fn fill_or_mend(
        &self,
        at: At,
        span: Range<u64>,
        pieces: &Pieces,
        out: &mut [u8],
    ) -> Result<usize> {
        let failures = self.mender.as_ref().map_or(0, Mender::failures);
        self.fill_unless_failed(at, (span, pieces), out, failures)
    }

    /// Leaves the same to [`Task::Mend`].
    pub(super) fn mend_read_later(
        &self,
        at: At,
        span: Range<u64>,
        pieces: Pieces,
        take: impl FnOnce(Result<&[u8]>) + Send + 'static,
    ) {
        let failures = self.mender.as_ref().map_or(0, Mender::failures);
        self.damaged_reads.lock().push_back(Box::new(move |engine| {
            let out = &mut vec![0; (span.end - span.start) as usize];
            take(engine.fill_unless_failed(at, (span, &pieces), out, failures).map(|_| &out[..]));
        }));
        match self.tasks.is_stopping() {
            true => self.serve_damaged_reads(),
            false => self.tasks.raise(Task::Mend),
        }
    }

    pub(super) fn serve_damaged_reads(&self) {
        std::iter::from_fn(|| self.damaged_reads.lock().pop_front()).for_each(|read| read(self));
    }

    /// A read waits for one attempt that fails, be it its own or another's. `failures` is the mender's
    /// count when the read came.
    fn fill_unless_failed(
        &self,
        at: At,
        (span, pieces): (Range<u64>, &Pieces),
        out: &mut [u8],
        failures: u64,
    ) -> Result<usize> {
        let filled = self.fill(span, pieces, out, |blob, skip, out, fault| {
            let mender = self
                .mender
                .as_ref()
                .filter(|it| it.failures() == failures && self.may_mend(at, &fault));
            match mender
                .is_some_and(|mender| self.read_elsewhere(mender, (at, &fault), blob, (skip, out)))
            {
                true => Ok(()),
                false => Err(fault),
            }
        });
        filled.map_err(|fault| self.report_fault(at, &fault))
    }

    /// True if `out` has been filled from a sound copy of the blob.
    fn read_elsewhere(
        &self,
        mender: &Mender,
        (at, fault): (At, &Fault),
        pinned: &PinnedBlob,
        (skip, out): (usize, &mut [u8]),
    ) -> bool {
        let (id, Some(blob)) = (pinned.id(), pinned.describe()) else { return false };
        // Another read may have mended it since it was pinned.
        let moved = self.state.read().pin_blob(id).ok().filter(|now| now.describe() != Some(blob));
        if moved.is_some_and(|now| self.blob_reader.read(&now, skip, out).is_ok()) {
            return true;
        }
        let (codec, mut is_read) = (self.blob_reader.codec(), false);
        match mender.mend(&[(id, blob)], |_, stored| {
            is_read = codec.read_from(id, &blob, stored, skip, out).is_ok()
        }) {
            Ok(mended) if mended.is_empty() => {}
            Ok(_) => {
                self.context.metrics.checksum_failures.inc();
                let path = self
                    .state
                    .read()
                    .locate(at)
                    .ok()
                    .and_then(|(view, id, _)| view.path(id, usize::MAX));
                log::warn!(
                    "mended {} from the replica: {fault}",
                    escape(&path.unwrap_or_else(|| b"a file".into()))
                );
            }
            Err(error) => {
                log::error!("cannot mend from the {}", failed(&mender.link().address)(error))
            }
        }
        is_read
    }
}
