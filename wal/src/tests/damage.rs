//! One test for each row of the verdict and each kind of damage. Batch n of `with_batches` is in block n.

use super::*;
use crate::batch::{HEADER_BYTES, Header, Label, RECORDS};
use crate::fields::put_checksum;
use crate::sim::{Fault, Op};

const PAYLOAD: u64 = HEADER_BYTES as u64 + 10;

fn block(index: usize) -> std::ops::Range<usize> {
    index * BLOCK_BYTES..(index + 1) * BLOCK_BYTES
}

/// Replaces the batch in block 2 with an intact one that has another label.
fn relabel(store: &Rig, change: impl FnOnce(&mut Label)) {
    store.edit(1, |bytes| {
        let mut label = Header::decode(&bytes[block(2)]).unwrap().label;
        change(&mut label);
        let mut batch = AlignedBuf::default();
        label.encode(group(&[b"x"]).encoded(), None, &store.disk, &mut batch);
        bytes[block(2)].copy_from_slice(&batch);
    });
}

#[test]
fn zeros_after_the_last_batch_are_a_clean_end() {
    Rig::with_batches(0).0.assert_ends(0, false);
    Rig::with_batches(40).0.assert_ends(40, false);
}

#[test]
fn a_damaged_last_batch_is_a_torn_tail() {
    for byte in [0, PAYLOAD] {
        let (store, _) = Rig::with_batches(3);
        store.flip(1, 3, byte);
        store.assert_ends(2, true);
    }
}

#[test]
fn a_witness_makes_the_same_damage_corruption() {
    for byte in [0, PAYLOAD] {
        let (store, mut log) = Rig::with_batches(3);
        log.witness().unwrap();
        store.flip(1, 3, byte);
        store.assert_corrupt(1, "shows that it was durable");
    }
}

#[test]
fn a_zeroed_batch_in_the_middle_is_corruption() {
    let (store, _) = Rig::with_batches(3);
    store.edit(1, |bytes| bytes[block(2)].fill(0));
    store.assert_corrupt(1, "shows that it was durable");
}

#[test]
fn a_checkpoint_past_the_end_is_corruption() {
    let (store, _) = Rig::with_batches(3);
    let mut reader = store.reader();
    drain(&mut reader).unwrap();
    assert!(reader.verdict(Lsn(3)).is_ok());
    assert!(
        matches!(reader.verdict(Lsn(4)), Err(ScanError::Corrupt { why, .. }) if why.contains("checkpoint"))
    );
}

#[test]
fn a_lost_roll_is_corruption_if_the_log_went_on() {
    for batches in [15, 30] {
        let (store, _) = Rig::with_batches(batches);
        store.edit(1, |bytes| bytes[block(15)].fill(0));
        store.assert_corrupt(1, "shows that it went on");
    }
}

#[test]
fn a_torn_roll_before_a_blank_successor_is_a_torn_tail() {
    let (store, log) = Rig::with_batches(14);
    log.segments().prepare_spare().unwrap();
    store.edit(1, |bytes| bytes[block(15)][..50].fill(0xa5));
    store.assert_ends(14, true);
    store.mount().append(&group(&[b"a"])).unwrap();
    store.assert_ends(15, false);
}

#[test]
fn a_missing_segment_is_corruption() {
    for segment in 1..=3 {
        let (store, _) = Rig::with_batches(30);
        store.disk.remove(&segment_path(segment)).unwrap();
        store.assert_corrupt(segment, "missing");
    }
}

#[test]
fn a_segment_copied_short_is_corruption() {
    for (segment, len) in
        [(1, 5 * BLOCK_BYTES), (1, 5000), (2, 10 * BLOCK_BYTES), (3, 2 * BLOCK_BYTES)]
    {
        let (store, log) = Rig::with_batches(20);
        log.segments().prepare_spare().unwrap();
        store.edit(segment, |bytes| bytes.truncate(len));
        store.assert_corrupt(segment, "cut short");
    }
}

#[test]
fn swapped_segments_are_corruption() {
    let (store, _) = Rig::with_batches(30);
    let second = store.disk.read_file(&segment_path(2)).unwrap();
    store.disk.rename(&segment_path(3), &segment_path(2)).unwrap();
    store.disk.write_file(&segment_path(3), &second).unwrap();
    store.assert_corrupt(2, "was written as");
}

#[test]
fn a_segment_of_another_store_is_corruption() {
    let (mut store, _) = Rig::with_batches(0);
    store.config.identity.store_id[0] ^= 1;
    store.assert_corrupt(1, "another store");
}

#[test]
fn a_segment_of_a_copy_that_diverged_is_corruption() {
    let (store, _) = Rig::with_batches(13);
    let copy = store.on(store.disk.fork());
    for (store, record) in [(&store, b"a"), (&copy, b"b")] {
        let mut log = store.mount();
        (0..3).for_each(|_| log.append(&group(&[record])).unwrap());
    }
    store.edit(2, |bytes| *bytes = copy.disk.read_file(&segment_path(2)).unwrap());
    store.assert_corrupt(2, "does not follow");
}

#[test]
fn a_segment_needs_one_of_its_two_headers() {
    let (store, _) = Rig::with_batches(3);
    store.flip(1, 0, 20);
    store.assert_ends(3, false);
    store.flip(1, 0, 2048 + 20);
    store.assert_corrupt(1, "no intact header");
}

#[test]
fn an_intact_batch_that_does_not_belong_is_corruption_even_at_the_end() {
    type Change = fn(&mut Label);
    let cases: [(Change, &str); 6] = [
        (|label| label.at.next_lsn.0 += 1, "wrong LSN"),
        (|label| label.at.chain ^= 1, "does not follow"),
        (|label| label.kind = 9, "type"),
        (|label| label.segment_salt ^= 1, "another place"),
        (|label| label.at.offset += BLOCK, "another place"),
        (|label| label.count = 2, "as many records"),
    ];
    for (change, reason) in cases {
        let (store, _) = Rig::with_batches(2);
        relabel(&store, |label| assert_eq!(label.kind, RECORDS));
        store.assert_ends(2, false);
        relabel(&store, change);
        store.assert_corrupt(1, reason);
    }
}

#[test]
fn a_batch_that_landed_further_on_is_corruption() {
    let (store, _) = Rig::with_batches(2);
    store.edit(1, |bytes| bytes[block(2).start..block(9).end].rotate_right(7 * BLOCK_BYTES));
    store.assert_corrupt(1, "the header at byte 36864");
}

#[test]
fn a_read_error_refuses_only_after_the_batches_before_it() {
    let (store, _) = Rig::with_batches(5);
    store.disk.fail_when(|call| {
        (call.offset..call.offset + call.len).contains(&(4 * BLOCK)).then_some(Fault::Io)
    });
    let mut reader = store.reader();
    assert!(
        matches!(drain(&mut reader), Err(ScanError::Io { source, .. }) if source.raw_os_error() == Some(libc::EIO))
    );
    assert_eq!(reader.position().next_lsn, Lsn(4));
}

#[test]
fn a_stray_byte_is_a_tear_within_one_batch_of_the_end_and_corruption_beyond() {
    let store = Rig::new(false, 2 << 20);
    store.flip(1, 256, 4095);
    store.assert_ends(0, true);
    store.flip(1, 257, 0);
    store.assert_corrupt(1, "more than one batch");
}

#[test]
fn bytes_past_the_length_in_an_intact_header_are_corruption() {
    let (store, _) = Rig::with_batches(3);
    store.flip(1, 2, PAYLOAD);
    store.flip(1, 3, 0);
    store.assert_corrupt(1, "more than one batch");
}

#[test]
fn a_header_inside_a_torn_record_is_not_taken_for_a_later_batch() {
    let (store, mut log) = Rig::with_batches(1);
    let own = store.disk.read_file(&segment_path(1)).unwrap()[block(1)].to_vec();
    let mut label = Header::decode(&own).unwrap().label;
    (label.segment_salt, label.at.offset, label.at.next_lsn) = (0, 4 * BLOCK, Lsn(3));
    let mut guessed = AlignedBuf::default();
    label.encode(&[], None, &store.disk, &mut guessed);
    log.append(&group(&[[&noise(1, BLOCK_BYTES - HEADER_BYTES - 4), &own, &guessed[..]].concat()]))
        .unwrap();
    store.edit(1, |bytes| {
        assert!(
            Header::decode(&bytes[block(3)]).is_some()
                && Header::decode(&bytes[block(4)]).is_some()
        );
        bytes[block(2)].fill(0);
    });
    store.assert_ends(1, true);
}

#[test]
fn an_altered_batch_with_mended_checksums_fails_its_tag() {
    // A byte of the payload, and the header's flag for an open group.
    for byte in [HEADER_BYTES + 4, 7] {
        let store = Rig::new(true, SMALL_SEGMENT);
        store.mount().append(&group(&[b"x"])).unwrap();
        store.edit(1, |bytes| {
            let batch = &mut bytes[block(1)];
            batch[byte] ^= 1;
            let crc = crc32c(&batch[HEADER_BYTES..HEADER_BYTES + 5]);
            batch[HEADER_BYTES - 8..HEADER_BYTES - 4].copy_from_slice(&crc.to_le_bytes());
            put_checksum(&mut batch[..HEADER_BYTES]);
        });
        store.assert_corrupt(1, "altered");
    }
}

#[test]
fn a_wrong_or_missing_key_is_never_taken_for_a_tear() {
    let mut store = Rig::new(true, SMALL_SEGMENT);
    store.mount().witness().unwrap();
    store.config.identity.key = Some(Arc::new(Key::new(&[1; 32])));
    store.assert_corrupt(1, "another key");
    store.config.identity.key = None;
    store.assert_corrupt(1, "encryption");
}

#[test]
fn no_flipped_byte_loses_a_witnessed_record_unnoticed() {
    for encrypted in [false, true] {
        let store = Rig::new(encrypted, 4 * BLOCK);
        let mut log = store.mount();
        (1..=3).for_each(|seed| log.append(&group(&[noise(seed, 40)])).unwrap());
        log.witness().unwrap();
        log.segments().prepare_spare().unwrap();
        let (expected, _) = store.scan().unwrap();
        let mut refusals = 0;
        for path in store.disk.files() {
            for offset in (0..4 * BLOCK).filter(|offset| offset % BLOCK < 160 || offset % 61 == 0) {
                store.disk.flip_bit(&path, offset, offset as u8 % 8).unwrap();
                match store.scan() {
                    Ok((groups, _)) => assert_eq!(groups, expected, "{path} at {offset}"),
                    Err(error) => refusals += u32::from(matches!(error, ScanError::Corrupt { .. })),
                }
                store.disk.flip_bit(&path, offset, offset as u8 % 8).unwrap();
            }
        }
        assert!(refusals >= 3 * (HEADER_BYTES as u32 + 44));
    }
}

#[test]
fn rot_in_the_padding_of_the_last_batch_costs_nothing() {
    let (store, _) = Rig::with_batches(2);
    store.flip(1, 2, 4000);
    store.assert_ends(2, false);
}

#[test]
fn torn_tail_is_kept_and_erased_before_a_shorter_append() {
    let (store, mut log) = Rig::with_batches(1);
    log.append(&group(&[noise(2, 10_000)])).unwrap();
    store.edit(1, |bytes| bytes[block(2)][..512].fill(0));
    let tail =
        store.disk.read_file(&segment_path(1)).unwrap()[block(2).start..block(4).end].to_vec();
    store.mount().append(&group(&[b"short"])).unwrap();
    let after = store.on(store.disk.crash(1));
    after.assert_ends(2, false);
    let [copy] = &after.disk.list("quarantine").unwrap()[..] else { panic!("expected one copy") };
    assert!(after.disk.read_file(&format!("quarantine/{copy}")).unwrap() == tail);
}

#[test]
fn a_full_disk_costs_only_the_copy_of_a_torn_tail() {
    let (store, _) = Rig::with_batches(2);
    store.flip(1, 2, PAYLOAD);
    store.disk.fail_when(|call| (call.op == Op::Create).then_some(Fault::Errno(libc::EACCES)));
    assert_eq!(errno(store.try_mount()), Some(libc::EACCES));
    store.assert_ends(1, true);
    store.disk.clear_faults();
    store.disk.set_capacity(store.disk.used_bytes());
    store.mount();
    store.assert_ends(1, false);
    assert_eq!(store.disk.files(), [segment_path(1)]);
}
