//! A blob's bytes on disk: the data, then a trailer with a tag for each block if the store is
//! encrypted, and a CRC for each block if there is more than one.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use keelfs_catalog::{Blob, BlobId, CHECKED_BYTES, Reservation};
use keelfs_wal::{Cipher, Identity, TAG_BYTES, crc32c, is_bad_sector};
use parking_lot::RwLock;

use crate::Slice;

const BLOCK: usize = CHECKED_BYTES as usize;

/// Why a blob could not be read.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("its data file is missing")]
    Missing,
    #[error("its data file is cut short")]
    Short,
    #[error("its data fails its checksum")]
    Wrong,
    /// Says nothing about the data.
    #[error("{0}")]
    Unreadable(io::Error),
    #[error("it is only in the replica")]
    Cold,
}

impl Fault {
    /// Whether the bytes are lost, and not merely out of this process's reach.
    pub fn is_damage(&self) -> bool {
        match self {
            Self::Unreadable(error) => is_bad_sector(error),
            other => !matches!(other, Self::Cold),
        }
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::NotFound {
            Self::Missing
        } else {
            Self::Unreadable(error)
        }
    }
}

/// The checksums and the keys of one store's blobs.
pub struct Codec {
    pub(crate) identity: Identity,
    /// In the order of their ids.
    ciphers: RwLock<Vec<(Reservation, Arc<Cipher>)>>,
}

/// Each reservation has a key of its own and gives an id out once, so no nonce meets a key twice.
pub(crate) fn nonce(id: BlobId, block: usize) -> [u8; 12] {
    let mut nonce = [0; 12];
    nonce[..8].copy_from_slice(&id.0.to_le_bytes());
    nonce[8..].copy_from_slice(&(block as u32).to_le_bytes());
    nonce
}

impl Codec {
    pub fn new(identity: &Identity, reservations: &[Reservation]) -> Self {
        let codec = Self { identity: identity.clone(), ciphers: RwLock::default() };
        reservations.iter().for_each(|range| codec.admit(range));
        codec
    }

    /// Derives the key for a range, unless it has that.
    pub fn admit(&self, range: &Reservation) {
        let (Some(key), mut ciphers) = (&self.identity.key, self.ciphers.write()) else { return };
        if let Err(at) = ciphers.binary_search_by_key(&range.first, |(known, _)| known.first) {
            ciphers.insert(at, (*range, Arc::new(key.derive("blobs", &range.salt))));
        }
    }

    fn tag_bytes(&self) -> usize {
        if self.identity.key.is_some() { TAG_BYTES } else { 0 }
    }

    pub fn stored_bytes(&self, blob: &Blob) -> u64 {
        blob.stored_bytes(self.tag_bytes() as u32)
    }

    pub(crate) fn plain_bytes(&self, len: u32) -> u64 {
        Blob::plain_bytes(len, self.tag_bytes() as u32)
    }

    /// Fills all of `stored` with `slices` as they lie on the disk. Returns the CRC for the
    /// record.
    pub(crate) fn encode_slices(&self, id: BlobId, slices: &[Slice], stored: &mut [u8]) -> u32 {
        let mut len = 0;
        for slice in slices {
            stored[len..][..slice.len()].copy_from_slice(slice);
            len += slice.len();
        }
        self.encode(id, len as u32, stored)
    }

    fn cipher(&self, id: BlobId) -> Result<Option<Arc<Cipher>>, Fault> {
        if self.identity.key.is_none() {
            return Ok(None);
        }
        let ciphers = self.ciphers.read();
        let found = ciphers.get(ciphers.partition_point(|(range, _)| range.end <= id));
        let (_, cipher) = found.filter(|(range, _)| range.first <= id).ok_or(Fault::Wrong)?;
        Ok(Some(cipher.clone()))
    }

    /// The CRC in the blob's record. `only_block` counts if the blob is one block, which has no CRC
    /// in the trailer.
    fn record_crc(&self, id: BlobId, len: u32, trailer: &[u8], only_block: &[u8]) -> u32 {
        let mut covered = [0; 36];
        covered[..16].copy_from_slice(&self.identity.store_id);
        covered[16..24].copy_from_slice(&id.0.to_le_bytes());
        covered[24..28].copy_from_slice(&len.to_le_bytes());
        covered[28..32].copy_from_slice(&crc32c(trailer).to_le_bytes());
        if len <= CHECKED_BYTES {
            covered[32..].copy_from_slice(&crc32c(only_block).to_le_bytes());
        }
        crc32c(&covered)
    }

    /// Encrypts the first `len` bytes of `stored` and fills in the trailer after them. Returns the
    /// CRC for the record.
    pub(crate) fn encode(&self, id: BlobId, len: u32, stored: &mut [u8]) -> u32 {
        let cipher = self.cipher(id).expect("a blob's id is reserved before it is used");
        let (data, trailer) = stored.split_at_mut(len as usize);
        let (tags, crcs) = trailer.split_at_mut(data.len().div_ceil(BLOCK) * self.tag_bytes());
        let (tags, crcs) = (tags.as_chunks_mut::<TAG_BYTES>().0, crcs.as_chunks_mut::<4>().0);
        for (index, block) in data.chunks_mut(BLOCK).enumerate() {
            if let Some(cipher) = &cipher {
                tags[index] = cipher.seal(nonce(id, index), &[], block);
            }
            if let Some(crc) = crcs.get_mut(index) {
                *crc = crc32c(block).to_le_bytes();
            }
        }
        self.record_crc(id, len, trailer, data)
    }

    /// The whole blocks that hold `wanted` of a blob.
    pub(crate) fn blocks_around(blob: &Blob, wanted: Range<usize>) -> Range<usize> {
        wanted.start / BLOCK * BLOCK..wanted.end.next_multiple_of(BLOCK).min(blob.len as usize)
    }

    /// Checks and decrypts `blocks`, which are whole blocks of the blob from the byte `start` on.
    pub(crate) fn decode(
        &self,
        id: BlobId,
        blob: &Blob,
        start: usize,
        blocks: &mut [u8],
        trailer: &[u8],
    ) -> Result<(), Fault> {
        if self.record_crc(id, blob.len, trailer, blocks) != blob.crc {
            return Err(Fault::Wrong);
        }
        let cipher = self.cipher(id)?;
        let (tags, crcs) = trailer.split_at((blob.len as usize).div_ceil(BLOCK) * self.tag_bytes());
        let (tags, crcs) = (tags.as_chunks::<TAG_BYTES>().0, crcs.as_chunks::<4>().0);
        for (index, block) in (start / BLOCK..).zip(blocks.chunks_mut(BLOCK)) {
            let is_sound = crcs.get(index).is_none_or(|crc| *crc == crc32c(block).to_le_bytes())
                && cipher
                    .as_ref()
                    .is_none_or(|c| c.open(nonce(id, index), &[], block, &tags[index]));
            if !is_sound {
                return Err(Fault::Wrong);
            }
        }
        Ok(())
    }

    /// Checks a whole stored blob, and decrypts it in place to do so.
    pub(crate) fn decode_whole(
        &self,
        id: BlobId,
        blob: &Blob,
        stored: &mut [u8],
    ) -> Result<(), Fault> {
        if blob.compression.is_compressed() {
            return self.check_frames(id, blob, stored);
        }
        let (data, trailer) = stored.split_at_mut(blob.len as usize);
        self.decode(id, blob, 0, data, trailer)
    }

    /// Whether a whole stored blob passes its CRCs. That takes no key.
    pub fn is_intact(&self, id: BlobId, blob: &Blob, stored: &[u8]) -> bool {
        if stored.len() as u64 != self.stored_bytes(blob) {
            return false;
        }
        if blob.compression.is_compressed() {
            return self.has_intact_frames(id, blob, stored);
        }
        let (data, trailer) = stored.split_at(blob.len as usize);
        let crcs = trailer[data.len().div_ceil(BLOCK) * self.tag_bytes()..].as_chunks::<4>().0;
        self.record_crc(id, blob.len, trailer, data) == blob.crc
            && data.chunks(BLOCK).zip(crcs).all(|(block, crc)| *crc == crc32c(block).to_le_bytes())
    }

    /// Whether a whole stored blob passes its CRCs, and its tags if it has any.
    pub fn is_sound(&self, id: BlobId, blob: &Blob, stored: &[u8]) -> bool {
        self.is_intact(id, blob, stored)
            && (self.identity.key.is_none()
                || self.decode_whole(id, blob, &mut stored.to_vec()).is_ok())
    }

    /// Fills `out` with a blob's bytes from `skip` on, checked, given all of it as it is stored.
    pub fn read_from(
        &self,
        id: BlobId,
        blob: &Blob,
        stored: &[u8],
        skip: usize,
        out: &mut [u8],
    ) -> Result<(), Fault> {
        self.read(id, blob, skip, out, |buf, at| {
            buf.copy_from_slice(stored.get(at..at + buf.len()).ok_or(Fault::Short)?);
            Ok(())
        })
    }

    /// Decrypts what it can of a stored blob that may be damaged, and says which blocks are sound.
    pub(crate) fn decode_remains(
        &self,
        id: BlobId,
        blob: &Blob,
        stored: &mut Vec<u8>,
    ) -> Vec<bool> {
        if blob.compression.is_compressed() {
            return self.frames_remains(id, blob, stored);
        }
        let (data, trailer) = stored.split_at_mut(blob.len as usize);
        let count = data.len().div_ceil(BLOCK);
        if let Ok(Some(cipher)) = self.cipher(id) {
            // A tag binds a block to its blob and its place, whatever else has rotted.
            let blocks = data.chunks_mut(BLOCK).zip(trailer.as_chunks::<TAG_BYTES>().0).enumerate();
            return blocks
                .map(|(at, (block, tag))| cipher.open(nonce(id, at), &[], block, tag))
                .collect();
        }
        if self.identity.key.is_some() {
            return vec![false; count];
        }
        // Only the record's CRC tells this blob from another that lies in its place. If the
        // trailer has rotted, the blocks themselves can say what it was.
        let vouches = |trailer: &[u8]| self.record_crc(id, blob.len, trailer, data) == blob.crc;
        let found: Vec<[u8; 4]> = data.chunks(BLOCK).map(|b| crc32c(b).to_le_bytes()).collect();
        match count {
            1 => vec![vouches(trailer)],
            _ if vouches(trailer) => {
                found.iter().zip(trailer.as_chunks().0).map(|(found, crc)| found == crc).collect()
            }
            _ => vec![vouches(found.as_flattened()); count],
        }
    }

    /// Fills `out` with the blob's bytes from `skip` on, checked. `fetch` fills a buffer from an
    /// offset in the stored blob.
    pub(crate) fn read(
        &self,
        id: BlobId,
        blob: &Blob,
        skip: usize,
        out: &mut [u8],
        mut fetch: impl FnMut(&mut [u8], usize) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        if blob.compression.is_compressed() {
            return self.read_frames((id, blob), skip, out, fetch);
        }
        let len = blob.len as usize;
        let Range { start, end } = Self::blocks_around(blob, skip..skip + out.len());
        let mut trailer = vec![0; self.stored_bytes(blob) as usize - len];
        let mut fetch_checked = |blocks: &mut [u8]| {
            fetch(blocks, start)?;
            if !trailer.is_empty() {
                fetch(&mut trailer, len)?;
            }
            self.decode(id, blob, start, blocks, &trailer)
        };
        if end - start == out.len() {
            return fetch_checked(out);
        }
        let mut blocks = vec![0; end - start];
        fetch_checked(&mut blocks)?;
        out.copy_from_slice(&blocks[skip - start..][..out.len()]);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use keelfs_catalog::Place;
    use keelfs_wal::Key;

    use super::*;

    fn codec(store: u8, encrypted: bool) -> Codec {
        let key = encrypted.then(|| Arc::new(Key::new(&[3; 32])));
        let range = Reservation { first: BlobId(1), end: BlobId(9), salt: [5; 32] };
        Codec::new(&Identity { store_id: [store; 16], key }, &[range])
    }

    #[test]
    fn any_range_reads_back_and_any_flipped_bit_or_other_identity_is_found() {
        let mut rng = fastrand::Rng::with_seed(1);
        for case in 0..400 {
            let codec = codec(1, case % 2 == 1);
            let len = [rng.u32(1..=4096), 4096, 4097, rng.u32(1..30_000)][case / 2 % 4];
            let bytes: Vec<u8> = (0..len).map(|_| rng.u8(..)).collect();
            let mut stored = bytes.clone();
            stored.resize(codec.plain_bytes(len) as usize, 0);
            let crc = codec.encode(BlobId(2), len, &mut stored);
            let blob = Blob::plain(Place::default(), len, crc);

            let skip = rng.usize(..bytes.len());
            let mut out = vec![0; rng.usize(1..=bytes.len() - skip)];
            let fetch = |buf: &mut [u8], at: usize| {
                buf.copy_from_slice(&stored[at..][..buf.len()]);
                Ok(())
            };
            codec.read(BlobId(2), &blob, skip, &mut out, fetch).unwrap();
            assert_eq!(out, bytes[skip..][..out.len()]);

            assert!(codec.decode_whole(BlobId(3), &blob, &mut stored.clone()).is_err());
            let foreign = self::codec(2, case % 2 == 1);
            assert!(foreign.decode_whole(BlobId(2), &blob, &mut stored.clone()).is_err());
            assert!(
                codec.is_sound(BlobId(2), &blob, &stored)
                    && !foreign.is_intact(BlobId(2), &blob, &stored)
            );
            let at = rng.usize(..stored.len());
            stored[at] ^= 1 << rng.u8(..8);
            assert!(!codec.is_intact(BlobId(2), &blob, &stored));
            assert!(codec.decode_whole(BlobId(2), &blob, &mut stored).is_err());
        }
    }
}
