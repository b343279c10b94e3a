//! Reading blobs that are to go to the replica, from the disk or from another of its objects.

use keelfs_catalog::{Blob, BlobId};
use keelfs_remote::Result;

use super::ownership::Ownership;
use super::unreadable;
use crate::workers::compression::tried;

impl Ownership {
    /// Gives `take` a copy of each blob, compressed if the store compresses, and whether it is sound.
    pub(super) fn read_outbound(
        &self,
        blobs: &[(BlobId, Blob)],
        mut take: impl FnMut(BlobId, &Blob, &[u8], bool),
    ) -> Result<()> {
        let (core, codec) = (&*self.core, self.core.blob_reader.codec());
        let mut give = |id, blob: &Blob, stored: &[u8], is_sound: bool| {
            if !is_sound || !core.options().compresses() {
                return take(id, blob, stored, is_sound);
            }
            match core.smaller_copy(id, blob, stored) {
                Some((smaller, bytes)) => take(id, &smaller, &bytes, true),
                None => take(id, &tried(*blob), stored, true),
            }
        };
        let (cold, mut local): (Vec<(BlobId, Blob)>, Vec<_>) =
            blobs.iter().partition(|(_, blob)| blob.place.is_cold());
        core.blob_reader.read_all_stored(&mut local, &mut give).map_err(unreadable)?;
        let copies = self.finder.fetch(codec, self.owner(), &cold)?;
        for (id, blob) in cold {
            match copies.get(&id) {
                Some((copy, stored)) => give(id, copy, stored, true),
                None => give(id, &blob, &vec![0; codec.stored_bytes(&blob) as usize], false),
            }
        }
        Ok(())
    }
}
