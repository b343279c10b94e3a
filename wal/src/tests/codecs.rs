//! Properties of the encoders and decoders.

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::batch::{self, Header, Label, RECORDS};
use crate::entries::{Records, count_records};
use crate::fields::put_checksum;
use crate::segment::{self, SegmentHeader};

fn position() -> impl Strategy<Value = Position> {
    any::<(u64, u64, u64, u32)>().prop_map(|(segment, offset, lsn, chain)| Position {
        segment,
        offset,
        next_lsn: Lsn(lsn),
        chain,
    })
}

#[test]
fn the_checksum_is_crc32c() {
    assert_eq!(crc32c(b"123456789"), 0xe306_9283);
}

#[test]
fn a_cipher_depends_on_where_its_purpose_ends_and_its_salt_begins() {
    let key = Key::new(&[1; 32]);
    let tag = key.derive("ab", b"c").seal([0; 12], b"", &mut []);
    assert!(key.derive("ab", b"c").open([0; 12], b"", &mut [], &tag));
    assert!(!key.derive("a", b"bc").open([0; 12], b"", &mut [], &tag));
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn positions_round_trip(position in position()) {
        prop_assert_eq!(Position::from_bytes(&position.to_bytes()), position);
    }

    #[test]
    fn records_round_trip(records in vec((vec(any::<u8>(), 0..50), any::<bool>(), any::<bool>()), 0..20)) {
        let mut entries = Entries::default();
        records.iter().for_each(|(bytes, first, last)| entries.push(bytes, *first, *last));
        let decoded: Vec<_> = Records(entries.encoded()).map(|r| (r.bytes.to_vec(), r.first, r.last)).collect();
        prop_assert_eq!(entries.count(), records.len() as u64);
        prop_assert_eq!(decoded, records);
    }

    #[test]
    fn records_cut_inside_the_last_are_refused(len in 0..50usize, cut in 1..54usize) {
        let entries = group(&[noise(1, 9), noise(2, len)]);
        let kept = &entries.encoded()[..entries.bytes() - cut.min(len + 3)];
        prop_assert!(count_records(kept, false).is_err());
    }

    #[test]
    fn batches_round_trip(at in position(), salt: u64, in_group: bool, encrypted: bool, len in 0..9000usize) {
        let (key, entries, mut buf) = (identity(encrypted).key, group(&[noise(1, len)]), AlignedBuf::default());
        let label = Label { kind: RECORDS, in_group, segment_salt: salt, at, count: 1 };
        let header = label.encode(entries.encoded(), key.as_deref(), &SimDisk::new(salt), &mut buf);
        prop_assert_eq!(Header::decode(&buf), Some(header));
        prop_assert_eq!(header.padded_bytes(), buf.len() as u64);
        let payload = &mut buf[batch::HEADER_BYTES..][..entries.bytes()];
        prop_assert_eq!(header.open(payload, key.as_deref()), Ok(()));
        prop_assert_eq!(&*payload, entries.encoded());
    }

    #[test]
    fn segment_headers_round_trip(at in position(), blocks in 3..1u64 << 30, starts: bool, encrypted: bool) {
        let start = starts.then_some(Position { offset: (1 + at.offset % (blocks - 1)) * BLOCK, ..at });
        let header = SegmentHeader::new(&SimDisk::new(blocks), at.segment, blocks * BLOCK, start);
        let identity = identity(encrypted);
        prop_assert_eq!(SegmentHeader::decode(&header.encode(&identity), &identity), Ok(header));
    }

    #[test]
    fn a_cipher_opens_only_what_it_sealed(nonce: [u8; 12], aad in vec(any::<u8>(), 1..40), len in 0..200usize) {
        let cipher = Key::new(&[1; 32]).derive("test", b"salt");
        let mut data = noise(1, len);
        let tag = cipher.seal(nonce, &aad, &mut data);
        prop_assert!(!cipher.open(nonce, &aad[1..], &mut data.clone(), &tag));
        prop_assert!(!cipher.open(nonce.map(|byte| !byte), &aad, &mut data.clone(), &tag));
        prop_assert!(cipher.open(nonce, &aad, &mut data, &tag));
        prop_assert_eq!(data, noise(1, len));
    }

    #[test]
    fn an_aligned_buffer_acts_like_a_vector_and_stays_aligned(steps in vec((0..4, 0..10_000usize), 0..12)) {
        let (mut buf, mut model) = (AlignedBuf::default(), Vec::new());
        for (step, len) in steps {
            match step {
                0 => { buf.extend_from_slice(&noise(1, len)); model.extend(noise(1, len)) }
                1 => { buf.resize(len); model.resize(len, 0) }
                2 => { buf.pad_to_block(); model.resize(model.len().next_multiple_of(BLOCK_BYTES), 0) }
                _ => { buf.clear(); model.clear() }
            }
            prop_assert!(buf[..] == model && (buf.is_empty() || buf.as_ptr().addr().is_multiple_of(BLOCK_BYTES)));
        }
    }

    #[test]
    fn any_groups_read_back(groups in vec(vec(0..20_000usize, 1..5), 0..8), encrypted: bool) {
        let store = Rig::new(encrypted, SMALL_SEGMENT);
        let (mut log, mut expected) = (store.mount(), Vec::new());
        for lens in groups {
            let records: Vec<_> = lens.iter().map(|&len| vec![len as u8; len]).collect();
            let first = log.position().next_lsn.0;
            log.append(&group(&records)).unwrap();
            expected.push((first..).map(Lsn).zip(records).collect::<Group>());
        }
        let (read, end) = store.scan().unwrap();
        prop_assert!(read == expected && end.position == log.position() && !end.torn);
    }

    #[test]
    fn any_header_with_a_mended_crc_yields_only_written_records(block in 0..3usize, at in 0..100usize, junk: [u8; 4]) {
        let (store, _) = Rig::with_batches(2);
        let (written, _) = store.scan().unwrap();
        store.edit(1, |bytes| {
            let len = if block == 0 { segment::HEADER_BYTES } else { batch::HEADER_BYTES };
            let header = &mut bytes[block * BLOCK_BYTES..][..len];
            header[at % (len - 4)..][..4].copy_from_slice(&junk);
            put_checksum(header);
        });
        if let Ok((read, _)) = store.scan() {
            prop_assert!(written.starts_with(&read));
        }
    }

    #[test]
    fn a_reader_at_a_made_up_position_refuses(at in position(), near: bool) {
        let start = if near { Position { segment: 1, offset: at.offset % 12_000, ..at } } else { at };
        let store = Rig { start, ..Rig::with_batches(2).0 };
        let refused = matches!(store.scan(), Err(ScanError::Corrupt { .. }));
        prop_assert!(refused);
    }
}
