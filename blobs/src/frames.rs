//! A compressed copy of a blob: a table, and then each 64 KiB as a frame that is read by itself.

use std::cell::RefCell;
use std::ops::Range;

use keelfs_catalog::{Blob, BlobId, CHECKED_BYTES, Compression};
use keelfs_wal::{Cipher, TAG_BYTES, crc32c};
use zstd::bulk::{Compressor, Decompressor};

use crate::codec::nonce;
use crate::{Codec, Fault};

const FRAME_BYTES: usize = 64 << 10;
const LEVEL: i32 = 1;
const SALT_BYTES: usize = 32;

thread_local! {
    static COMPRESSOR: RefCell<Compressor<'static>> = RefCell::new(Compressor::new(LEVEL).expect("zstd has that level"));
    static DECOMPRESSOR: RefCell<Decompressor<'static>> = RefCell::default();
}

struct Frame {
    /// Its bytes of the blob.
    plain: Range<usize>,
    /// With its tag. A frame that is as long as its bytes of the blob is not compressed.
    stored: Range<usize>,
    crc: u32,
}

/// A table that has passed its CRC, and whose frames all lie within the copy.
struct Table {
    id: BlobId,
    frames: Vec<Frame>,
    cipher: Option<Cipher>,
}

impl Table {
    /// Checks and decrypts a frame in place, and returns it without its tag.
    fn open<'a>(&self, index: usize, stored: &'a mut [u8]) -> Result<&'a [u8], Fault> {
        if crc32c(stored) != self.frames[index].crc {
            return Err(Fault::Wrong);
        }
        let Some(cipher) = &self.cipher else { return Ok(stored) };
        let (body, tag) = stored.split_last_chunk_mut().ok_or(Fault::Wrong)?;
        if cipher.open(nonce(self.id, index), &[], body, tag) {
            Ok(body)
        } else {
            Err(Fault::Wrong)
        }
    }

    /// `out` has the frame's length, which bounds whatever the frame claims of itself.
    fn unpack(&self, index: usize, stored: &mut [u8], out: &mut [u8]) -> Result<(), Fault> {
        let body = self.open(index, stored)?;
        if body.len() == out.len() {
            out.copy_from_slice(body);
            return Ok(());
        }
        let unpacked = DECOMPRESSOR.with_borrow_mut(|it| it.decompress_to_buffer(body, out));
        if unpacked.is_ok_and(|len| len == out.len()) { Ok(()) } else { Err(Fault::Wrong) }
    }
}

impl Codec {
    fn salt_bytes(&self) -> usize {
        if self.identity.key.is_some() { SALT_BYTES } else { 0 }
    }

    fn table_bytes(&self, blob: &Blob) -> usize {
        self.salt_bytes() + 8 * (blob.len as usize).div_ceil(FRAME_BYTES) + 4
    }

    /// It binds the copy to the blob that the record describes.
    fn table_crc(&self, id: BlobId, blob: &Blob, table: &[u8]) -> [u8; 4] {
        let (id, len, crc) = (id.0.to_le_bytes(), blob.len.to_le_bytes(), blob.crc.to_le_bytes());
        crc32c(&[&self.identity.store_id[..], &id, &len, &crc, table].concat()).to_le_bytes()
    }

    /// A blob's nonces are made of its id, so each copy has a key of its own.
    fn frame_cipher(&self, salt: &[u8]) -> Option<Cipher> {
        Some(self.identity.key.as_ref()?.derive("compressed blob", salt))
    }

    /// Given a blob as it is stored, a smaller copy, which has been unpacked and compared. Absent if the
    /// blob is damaged, or would not shrink. `random` makes the salt.
    pub fn compress(
        &self,
        id: BlobId,
        blob: &Blob,
        stored: &[u8],
        random: impl FnOnce(&mut [u8]),
    ) -> Option<(Blob, Vec<u8>)> {
        let mut plain = vec![0; blob.len as usize];
        self.read_from(id, blob, stored, 0, &mut plain).ok()?;
        let (mut copy, mut frame) =
            (vec![0; self.table_bytes(blob)], Vec::with_capacity(FRAME_BYTES.min(plain.len())));
        random(&mut copy[..self.salt_bytes()]);
        let cipher = self.frame_cipher(&copy[..self.salt_bytes()]);
        for (index, bytes) in plain.chunks(FRAME_BYTES).enumerate() {
            let shrinks = COMPRESSOR
                .with_borrow_mut(|it| it.compress_to_buffer(bytes, &mut frame))
                .is_ok_and(|len| len < bytes.len());
            let (start, body) = (copy.len(), if shrinks { &frame[..] } else { bytes });
            copy.extend_from_slice(body);
            let tag = cipher.as_ref().map(|it| it.seal(nonce(id, index), &[], &mut copy[start..]));
            copy.extend(tag.into_iter().flatten());
            let row = [(body.len() as u32).to_le_bytes(), crc32c(&copy[start..]).to_le_bytes()];
            copy[self.salt_bytes() + 8 * index..][..8].copy_from_slice(row.as_flattened());
        }
        let (table, crc) = copy[..self.table_bytes(blob)].split_last_chunk_mut()?;
        *crc = self.table_crc(id, blob, table);
        let smaller = Blob { compression: Compression::of(blob.len, copy.len())?, ..*blob };
        copy.resize(self.stored_bytes(&smaller) as usize, 0);

        let mut unpacked = vec![0; plain.len()];
        self.read_from(id, &smaller, &copy, 0, &mut unpacked).ok()?;
        (unpacked == plain).then_some((smaller, copy))
    }

    /// `stored` starts with the table.
    fn table(&self, id: BlobId, blob: &Blob, stored: &[u8]) -> Result<Table, Fault> {
        let (table, crc) = stored
            .get(..self.table_bytes(blob))
            .and_then(<[u8]>::split_last_chunk)
            .ok_or(Fault::Short)?;
        if *crc != self.table_crc(id, blob, table) {
            return Err(Fault::Wrong);
        }
        let ((salt, rows), mut end) = (table.split_at(self.salt_bytes()), self.table_bytes(blob));
        let tag_bytes = if self.identity.key.is_some() { TAG_BYTES } else { 0 };
        let frames = rows.as_chunks::<4>().0.chunks(2).enumerate().map(|(index, row)| {
            let (len, crc) = (u32::from_le_bytes(row[0]) as usize, u32::from_le_bytes(row[1]));
            let plain = index * FRAME_BYTES..((index + 1) * FRAME_BYTES).min(blob.len as usize);
            let stored = end..end + len.min(FRAME_BYTES) + tag_bytes;
            end = stored.end;
            let fits = len <= plain.len() && end as u64 <= self.stored_bytes(blob);
            fits.then_some(Frame { plain, stored, crc }).ok_or(Fault::Wrong)
        });
        Ok(Table { id, frames: frames.collect::<Result<_, _>>()?, cipher: self.frame_cipher(salt) })
    }

    /// As [`Codec::read`]. It unpacks only the frames that hold what is wanted.
    pub(crate) fn read_frames(
        &self,
        (id, blob): (BlobId, &Blob),
        skip: usize,
        out: &mut [u8],
        mut fetch: impl FnMut(&mut [u8], usize) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let mut stored = vec![0; self.table_bytes(blob)];
        fetch(&mut stored, 0)?;
        let (table, end) = (self.table(id, blob, &stored)?, skip + out.len());
        let wanted = skip / FRAME_BYTES..end.div_ceil(FRAME_BYTES);
        let frames = table.frames.get(wanted.clone()).ok_or(Fault::Short)?;
        let Some((first, last)) = frames.first().zip(frames.last()) else { return Ok(()) };
        let span = first.stored.start..last.stored.end;
        stored.resize(span.len(), 0);
        fetch(&mut stored, span.start)?;
        wanted.into_iter().try_for_each(|index| {
            let Frame { plain, stored: at, .. } = &table.frames[index];
            let (stored, part) = (
                &mut stored[at.start - span.start..at.end - span.start],
                plain.start.max(skip)..plain.end.min(end),
            );
            let out = &mut out[part.start - skip..part.end - skip];
            if part == *plain {
                return table.unpack(index, stored, out);
            }
            let whole = &mut vec![0; plain.len()];
            table
                .unpack(index, stored, whole)
                .map(|()| out.copy_from_slice(&whole[part.start - plain.start..][..part.len()]))
        })
    }

    /// Whether a whole copy passes its CRCs.
    pub(crate) fn has_intact_frames(&self, id: BlobId, blob: &Blob, stored: &[u8]) -> bool {
        let is_intact = |frame: &Frame| {
            stored.get(frame.stored.clone()).is_some_and(|it| crc32c(it) == frame.crc)
        };
        self.table(id, blob, stored).is_ok_and(|table| table.frames.iter().all(is_intact))
    }

    /// Checks its tags too, and decrypts it in place to do so.
    pub(crate) fn check_frames(
        &self,
        id: BlobId,
        blob: &Blob,
        stored: &mut [u8],
    ) -> Result<(), Fault> {
        let table = self.table(id, blob, stored)?;
        let mut frames = table.frames.iter().enumerate();
        frames.try_for_each(|(index, frame)| {
            table.open(index, &mut stored[frame.stored.clone()]).map(drop)
        })
    }

    /// As [`Codec::decode_remains`]. A frame is sound or lost as a whole.
    pub(crate) fn frames_remains(
        &self,
        id: BlobId,
        blob: &Blob,
        stored: &mut Vec<u8>,
    ) -> Vec<bool> {
        let (mut plain, mut sound) = (vec![0; blob.len as usize], Vec::new());
        if let Ok(table) = self.table(id, blob, stored) {
            for (index, Frame { plain: at, stored: from, .. }) in table.frames.iter().enumerate() {
                let is_sound =
                    table.unpack(index, &mut stored[from.clone()], &mut plain[at.clone()]).is_ok();
                sound.resize(at.end.div_ceil(CHECKED_BYTES as usize), is_sound);
            }
        }
        sound.resize(plain.len().div_ceil(CHECKED_BYTES as usize), false);
        *stored = plain;
        sound
    }
}

#[cfg(test)]
mod tests {
    use keelfs_catalog::Place;
    use keelfs_wal::{Identity, Key};

    use super::*;

    const ID: BlobId = BlobId(2);

    fn codec(is_encrypted: bool) -> Codec {
        let range = keelfs_catalog::Reservation { first: BlobId(1), end: BlobId(9), salt: [3; 32] };
        Codec::new(
            &Identity { store_id: [1; 16], key: is_encrypted.then(|| Key::new(&[7; 32]).into()) },
            &[range],
        )
    }

    fn compress(codec: &Codec, plain: &[u8], salt: u8) -> Option<(Blob, Vec<u8>)> {
        let (len, mut stored) = (plain.len() as u32, plain.to_vec());
        stored.resize(codec.plain_bytes(len) as usize, 0);
        let blob = Blob::plain(Place::default(), len, codec.encode(ID, len, &mut stored));
        codec.compress(ID, &blob, &stored, |bytes| bytes.fill(salt))
    }

    /// Text, with one frame of noise in it.
    fn mixture(rng: &mut fastrand::Rng, len: usize) -> Vec<u8> {
        (0..len)
            .map(|at| if at / FRAME_BYTES == 1 { rng.u8(..) } else { b"keel"[rng.usize(..4)] })
            .collect()
    }

    #[test]
    fn any_range_reads_back_and_a_flipped_bit_costs_its_frame_and_gives_no_wrong_byte() {
        let mut rng = fastrand::Rng::with_seed(1);
        for case in 0..100 {
            let (codec, len) = (codec(case % 2 == 1), rng.usize(1000..5 * FRAME_BYTES));
            let plain = mixture(&mut rng, len);
            let (blob, mut stored) = compress(&codec, &plain, 0).unwrap();
            let start = rng.usize(..len);
            let (mut out, mut fetched) = (vec![0; rng.usize(1..=len - start)], 0);
            codec.read_from(ID, &blob, &stored, start, &mut out).unwrap();
            assert!(out == plain[start..][..out.len()] && codec.is_sound(ID, &blob, &stored));
            assert!(!codec.is_intact(BlobId(3), &blob, &stored));
            let counted = |buf: &mut [u8], at: usize| {
                fetched += buf.len();
                buf.copy_from_slice(&stored[at..][..buf.len()]);
                Ok(())
            };
            codec.read(ID, &blob, start, &mut [0], counted).unwrap();
            assert!(fetched <= codec.table_bytes(&blob) + FRAME_BYTES + TAG_BYTES);

            let at = rng
                .usize(..codec.table(ID, &blob, &stored).unwrap().frames.pop().unwrap().stored.end);
            stored[at] ^= 1 << rng.u8(..8);
            assert!(
                !codec.is_intact(ID, &blob, &stored)
                    && codec.read_from(ID, &blob, &stored, 0, &mut vec![0; len]).is_err()
            );
            let sound = codec.decode_remains(ID, &blob, &mut stored);
            let lost = sound.iter().filter(|it| !**it).count();
            assert!(lost <= FRAME_BYTES / 4096 || at < codec.table_bytes(&blob));
            assert!(
                stored
                    .chunks(4096)
                    .zip(plain.chunks(4096))
                    .zip(sound)
                    .all(|((a, b), is_sound)| a == b || !is_sound)
            );
        }
    }

    #[test]
    fn noise_is_left_as_it_is_and_each_encrypted_copy_has_a_key_of_its_own() {
        let mut noise = vec![0; 100_000];
        fastrand::Rng::with_seed(1).fill(&mut noise);
        assert!(
            compress(&codec(false), &noise, 0).is_none()
                && compress(&codec(false), b"aaaa", 0).is_none()
        );
        let [first, second] =
            [1, 2].map(|salt| compress(&codec(true), &[0; 10_000], salt).unwrap().1);
        assert!(first[44..60] != second[44..60]);
    }

    #[test]
    fn a_frame_that_unpacks_to_more_than_its_share_is_damage() {
        let codec = codec(false);
        let (blob, stored) = compress(&codec, &[0; 60_000], 0).unwrap();
        let (smaller, mut forged) = (
            Blob { len: 50_000, compression: Compression::of(50_000, 1000).unwrap(), ..blob },
            stored,
        );
        forged.resize(codec.stored_bytes(&smaller) as usize, 0);
        let crc = codec.table_crc(ID, &smaller, &forged[..8]);
        forged[8..12].copy_from_slice(&crc);
        assert!(codec.is_intact(ID, &smaller, &forged));
        assert!(matches!(codec.read_from(ID, &smaller, &forged, 0, &mut [0]), Err(Fault::Wrong)));
    }
}
