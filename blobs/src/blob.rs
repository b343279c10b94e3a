//! A blob in the hands of a draft or a read.

use std::convert::Infallible;
use std::sync::Arc;

use keelfs_catalog::{Blob, BlobId, Place};
use parking_lot::Mutex;

use crate::cold::ColdPin;
use crate::file::DataFile;
use crate::{Codec, Memory, Pin, Slice};

#[derive(Clone)]
pub(crate) enum Body {
    /// As it was written, and only in memory.
    Plain(Arc<[Slice]>),
    /// In its data file, in a pack's queue, or only in the replica.
    Encoded(Blob),
}

/// What keeps a blob's bytes in being.
pub(crate) enum Keeper {
    File { _pin: Pin },
    Replica { _pin: ColdPin },
}

/// Who makes a blob durable.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Route {
    /// Whoever publishes it.
    Stream,
    /// Whoever writes the packs' queue.
    Pack,
    /// It was durable, or in that queue, when it was pinned.
    Published,
}

/// A blob that has a place. It pins its data file, or else its copy in the replica, and can be read at every stage from memory to disk.
pub struct PinnedBlob {
    id: BlobId,
    place: Place,
    len: u32,
    pub(crate) route: Route,
    /// Absent if it was cold from the start.
    file: Option<Arc<DataFile>>,
    keeper: Mutex<Keeper>,
    body: Mutex<Body>,
    /// Held while it is encoded, so that a second caller waits and then finds it done.
    encoding: Mutex<()>,
}

impl PinnedBlob {
    pub(crate) fn published(id: BlobId, blob: Blob, keeper: Keeper) -> Arc<Self> {
        Self::new(id, (blob.place, blob.len), Route::Published, keeper, Body::Encoded(blob))
    }

    fn new(
        id: BlobId,
        (place, len): (Place, u32),
        route: Route,
        keeper: Keeper,
        body: Body,
    ) -> Arc<Self> {
        let file =
            if let Keeper::File { _pin: pin } = &keeper { Some(pin.share_file()) } else { None };
        let (keeper, body, encoding) = (keeper.into(), body.into(), Mutex::default());
        Arc::new(Self { id, place, len, route, file, keeper, body, encoding })
    }

    /// Lets go of the data file. A read that is under way may then find it missing.
    pub(crate) fn leave_to_replica(&self, cold: Blob, pin: ColdPin) {
        *self.body.lock() = Body::Encoded(cold);
        *self.keeper.lock() = Keeper::Replica { _pin: pin };
    }

    /// The data file of a blob that is being written.
    pub(crate) fn file(&self) -> &DataFile {
        self.file.as_ref().expect("it was given a place on the disk")
    }

    /// Makes its data file the last to leave the disk. `now` comes from the [`Placement`](crate::Placement).
    pub fn note_use(&self, now: u64) {
        self.file.iter().for_each(|file| file.note_use(now));
    }

    pub(crate) fn plain(
        id: BlobId,
        (pin, offset): (Pin, u64),
        route: Route,
        slices: Vec<Slice>,
    ) -> Arc<Self> {
        let at = (Place::new(pin.file().id, offset), len_of(&slices));
        Self::new(id, at, route, Keeper::File { _pin: pin }, Body::Plain(slices.into()))
    }

    pub fn id(&self) -> BlobId {
        self.id
    }

    /// What a record says of the blob. Unknown until it is encoded.
    pub fn describe(&self) -> Option<Blob> {
        match *self.body.lock() {
            Body::Encoded(blob) => Some(blob),
            Body::Plain(_) => None,
        }
    }

    /// Whether [`BlobWriter::sync`](crate::BlobWriter::sync) has to wait for the disk for it.
    pub fn is_streamed(&self) -> bool {
        self.route == Route::Stream
    }

    /// Whether a record may name it as it is, with no [`BlobWriter::sync`](crate::BlobWriter::sync).
    pub fn is_ready(&self) -> bool {
        !self.is_streamed() && self.describe().is_some()
    }

    pub(crate) fn place(&self) -> Place {
        self.place
    }

    pub(crate) fn len(&self) -> u32 {
        self.len
    }

    pub(crate) fn body(&self) -> Body {
        self.body.lock().clone()
    }

    /// Has `store` encode the blob and put it where readers find it, unless that has been done.
    /// `store` returns the CRC. After a failure the blob is as it was.
    pub(crate) fn encode_once<E>(
        &self,
        store: impl FnOnce(&[Slice]) -> Result<u32, E>,
    ) -> Result<(), E> {
        let _encoding = self.encoding.lock();
        if let Body::Plain(slices) = self.body() {
            let crc = store(&slices)?;
            *self.body.lock() = Body::Encoded(Blob::plain(self.place, self.len, crc));
        }
        Ok(())
    }

    /// Encodes a blob that has its place in a pack. It stays in memory until the pack is written.
    pub(crate) fn encode_for_pack(&self, codec: &Codec, memory: &Arc<Memory>) {
        let Ok(()) = self.encode_once::<Infallible>(|slices| {
            let mut stored = vec![0; codec.plain_bytes(self.len) as usize];
            let crc = codec.encode_slices(self.id, slices, &mut stored);
            self.file().queued.lock().insert(self.place.offset(), Slice::new(stored, memory));
            Ok(crc)
        });
    }

    /// Its stored bytes, while they wait for their pack to be written.
    pub(crate) fn queued(&self) -> Option<Slice> {
        self.file.as_ref()?.queued.lock().get(&self.place.offset()).cloned()
    }
}

pub(crate) fn len_of(slices: &[Slice]) -> u32 {
    slices.iter().map(|slice| slice.len() as u32).sum()
}
