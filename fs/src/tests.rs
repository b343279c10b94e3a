//! The encodings that this crate adds to those of the catalog and the log.

use std::sync::Arc;

use keelfs_catalog::wire::Wire;
use keelfs_catalog::{Blob, BlobId, Change, Content, FileId, Place, Reservation};
use keelfs_wal::sim::SimDisk;
use keelfs_wal::{BLOCK_BYTES, crc32c};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

use crate::error::StoreError;
use crate::folder::{DataId, Header, Site};
use crate::note::{Note, NoteKind};
use crate::quarantine::{Item, Manifest};

fn bytes() -> impl Strategy<Value = Arc<[u8]>> {
    vec(any::<u8>(), 0..40).prop_map(Arc::from)
}

fn note() -> impl Strategy<Value = Note> {
    let kind = (1..=18_u8).prop_map(|tag| NoteKind::from_bytes(&[tag]).unwrap());
    (kind, bytes(), proptest::option::of(bytes()), any::<Option<u64>>())
        .prop_map(|(kind, path, old_path, size)| Note { kind, path, old_path, size })
}

fn manifest() -> impl Strategy<Value = Manifest> {
    let data =
        any::<(u64, u32, u16, u32, u32, u32)>().prop_map(|(id, file, at, len, crc, skip)| {
            let blob =
                Blob::plain(Place::new(FileId(file.into()), at.into()), len % (1 << 23), crc);
            Content::Data { id: BlobId(id), blob, skip }
        });
    let content = prop_oneof![Just(Content::Hole), Just(Content::Zeros), data];
    let change = (any::<(u64, u64)>(), content).prop_map(|((offset, len), content)| Change {
        offset,
        len,
        content,
    });
    let item = (bytes(), bytes(), any::<(u64, bool)>(), vec(change, 0..4)).prop_map(
        |(path, why, (size, is_partial), changes)| Item { path, why, size, changes, is_partial },
    );
    let range = any::<(u64, u64, [u8; 32])>().prop_map(|(first, end, salt)| Reservation {
        first: BlobId(first),
        end: BlobId(end),
        salt,
    });
    (vec(range, 0..3), vec(item, 0..4))
        .prop_map(|(reservations, items)| Manifest { reservations, items })
}

/// A value comes back as it was, no part of its bytes passes for the whole, and bytes that were
/// changed are refused or are the one encoding of what they decode to.
fn assert_exact<T: Wire + PartialEq + std::fmt::Debug>(value: &T, at: Index, byte: u8) {
    let mut bytes = value.to_bytes();
    assert_eq!(T::from_bytes(&bytes).as_ref(), Ok(value));
    assert!(T::from_bytes(&bytes[..at.index(bytes.len())]).is_err());
    *at.get_mut(&mut bytes) = byte;
    assert!(T::from_bytes(&bytes).ok().is_none_or(|other| other.to_bytes() == bytes));
}

/// A disk with only a header on it, and that file's bytes.
fn header_file(id: [u8; 16], shift: u32, keys: Option<([u8; 32], [u8; 32])>) -> (SimDisk, Vec<u8>) {
    let (disk, mut header) = (
        SimDisk::new(1),
        Header::plain(DataId { store_id: id, features: Default::default() }, 1 << shift).unwrap(),
    );
    keys.inspect(|(store_key, user_key)| header.wrap(&disk, *store_key, user_key));
    header.replace_on(&disk).unwrap();
    let file = disk.read_file("header").unwrap();
    (disk, file)
}

fn read_header(disk: &SimDisk, file: &[u8]) -> Result<Header, StoreError> {
    disk.write_file("header", file).unwrap();
    Header::read(&Site::of(Arc::new(disk.clone())), true)
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_note_has_one_encoding(note in note(), at: Index, byte: u8) {
        assert_exact(&note, at, byte);
    }

    #[test]
    fn a_manifest_has_one_encoding(manifest in manifest(), at: Index, byte: u8) {
        assert_exact(&manifest, at, byte);
    }

    #[test]
    fn a_header_survives_rot_in_one_copy_and_is_refused_with_rot_in_both(
        id: [u8; 16],
        shift in 14..=30_u32,
        keys: Option<([u8; 32], [u8; 32])>,
        first in 0..2_usize,
        places in [0..BLOCK_BYTES, 0..120],
        flip in 1..=255_u8,
    ) {
        let (disk, mut file) = header_file(id, shift, keys);
        file[first * BLOCK_BYTES + places[0]] ^= flip;
        let header = read_header(&disk, &file).unwrap();
        let user_key = keys.as_ref().map(|keys| &keys.1);
        prop_assert_eq!(header.unwrap_key(user_key, "").unwrap(), keys.map(|keys| keys.0));
        prop_assert_eq!(header.unlock(user_key, "").unwrap().store_id, id);
        prop_assert_eq!(header.segment_bytes, 1 << shift);
        prop_assert!(!header.is_intact_on(&disk));

        file[(1 - first) * BLOCK_BYTES + places[1]] ^= flip;
        prop_assert!(matches!(read_header(&disk, &file), Err(StoreError::Damaged { .. })), "read");
    }

    #[test]
    fn a_changed_header_with_a_right_crc_never_gives_another_key(at in 0..117_usize, flip in 1..=255_u8) {
        let (disk, mut file) = header_file([1; 16], 20, Some(([2; 32], [3; 32])));
        file.truncate(BLOCK_BYTES - 4);
        file[at] ^= flip;
        file.extend(crc32c(&file).to_le_bytes());
        let key = read_header(&disk, &file).and_then(|header| header.unwrap_key(Some(&[3; 32]), ""));
        prop_assert!(key.ok().is_none_or(|key| key == Some([2; 32])));
    }
}
