//! Readers that start from an LSN and follow a log that is being written and trimmed.

use super::*;
use crate::sim::{Fault, Op};

fn through(reader: &mut Reader, durable: u64) -> Result<Vec<u64>, ScanError> {
    let groups: Result<Vec<_>, _> =
        std::iter::from_fn(|| reader.next_group_through(Lsn(durable)).transpose()).collect();
    Ok(lsns(&groups?))
}

fn since(store: &Rig, after: u64) -> Result<Vec<u64>, ScanError> {
    Ok(lsns(&drain(&mut Reader::from_lsn(store.shared(), &store.config, Lsn(after))?)?))
}

fn trimmed_at(result: Result<Vec<u64>, ScanError>) -> Option<u64> {
    if let Err(ScanError::Trimmed { oldest }) = result { Some(oldest.0) } else { None }
}

#[test]
fn a_follower_sees_each_group_once_and_only_when_it_is_durable() {
    let (store, mut log) = Rig::with_batches(0);
    let mut reader = Reader::from_lsn(store.shared(), &store.config, Lsn(0)).unwrap();
    for last in (2..80).step_by(2) {
        log.append(&group(&[b"a", b"b"])).unwrap();
        assert!(through(&mut reader, last - 1).unwrap().is_empty());
        assert_eq!(through(&mut reader, last).unwrap(), [last - 1, last]);
        log.witness().unwrap();
    }
}

#[test]
fn a_follower_does_not_trust_what_it_read_ahead() {
    let (store, mut log) = Rig::with_batches(1);
    store.disk.fail_when(|call| (call.op == Op::Sync).then_some(Fault::LostSync));
    log.append(&group(&[b"never durable"])).unwrap_err();
    store.disk.clear_faults();
    let mut reader = store.reader();
    assert_eq!(through(&mut reader, 1).unwrap(), [1]);
    store.mount().append(&group(&[b"durable"])).unwrap();
    assert_eq!(
        reader.next_group_through(Lsn(2)).unwrap().unwrap(),
        [(Lsn(2), b"durable".to_vec())]
    );
}

#[test]
fn a_follower_takes_an_invalid_durable_batch_for_corruption() {
    let (store, _) = Rig::with_batches(3);
    store.flip(1, 3, 0);
    assert!(matches!(
        through(&mut store.reader(), 3),
        Err(ScanError::Corrupt { offset: 12288, .. })
    ));
}

#[test]
fn a_follower_that_falls_behind_the_removals_is_told_so() {
    let (store, log) = Rig::with_batches(40);
    let mut reader = store.reader();
    assert_eq!(through(&mut reader, 2).unwrap(), [1, 2]);
    log.segments().remove_before(3).unwrap();
    assert_eq!(trimmed_at(through(&mut reader, 40)), Some(29));
}

#[test]
fn reading_from_an_lsn_starts_in_the_segment_that_holds_the_next() {
    let (store, log) = Rig::with_batches(40);
    log.segments().prepare_spare().unwrap();
    for (after, first) in [(0, 1), (13, 1), (14, 15), (28, 29), (40, 29), (u64::MAX, 29)] {
        assert_eq!(since(&store, after).unwrap(), (first..=40).collect::<Vec<_>>());
    }
    log.segments().remove_before(2).unwrap();
    assert_eq!(trimmed_at(since(&store, 13)), Some(15));
    assert_eq!(since(&store, 14).unwrap()[0], 15);
}

#[test]
fn a_group_that_spans_segments_is_read_whole_or_reported_as_trimmed() {
    let (store, mut log) = Rig::with_batches(13);
    log.append(&group(&[[1; 3000]; 3])).unwrap();
    log.append(&group(&[b"17"])).unwrap();
    assert_eq!(since(&store, 15).unwrap(), (1..=17).collect::<Vec<_>>());
    log.segments().remove_before(2).unwrap();
    assert_eq!(trimmed_at(since(&store, 15)), Some(17));
    assert_eq!(since(&store, 16).unwrap(), [17]);
}

#[test]
fn a_group_that_lost_its_start_is_reported_when_its_end_arrives() {
    let (store, mut log) = Rig::with_batches(13);
    let mut entries = Entries::default();
    entries.push(&[1; 3000], true, false);
    entries.push(&[1; 3000], false, false);
    log.append(&entries).unwrap();
    log.segments().remove_before(2).unwrap();
    let mut reader = Reader::from_lsn(store.shared(), &store.config, Lsn(15)).unwrap();
    entries.clear();
    entries.push(b"16", false, true);
    log.append(&entries).unwrap();
    assert_eq!(trimmed_at(through(&mut reader, 16)), Some(17));
}

#[test]
fn segments_that_a_crash_brings_back_confuse_no_reader() {
    let (store, log) = Rig::with_batches(60);
    log.segments().remove_before(5).unwrap();
    let mut gaps = 0;
    for seed in 0..40 {
        let image = Rig { start: log.position(), ..store.on(store.disk.crash(seed)) };
        let read =
            lsns(&drain(&mut Reader::from_oldest(image.shared(), &image.config).unwrap()).unwrap());
        assert_eq!(read, (read[0]..=60).collect::<Vec<_>>());
        gaps += usize::from(read.len().div_ceil(14) < image.disk.files().len());
        image.mount().segments().remove_before(5).unwrap();
        assert_eq!(image.disk.files(), [segment_path(5)]);
    }
    assert!(gaps > 0);
}

#[test]
fn a_segment_with_no_batch_yet_keeps_the_one_before_it() {
    let (store, _) = Rig::with_batches(15);
    store.edit(2, |bytes| bytes[BLOCK_BYTES..].fill(0));
    store.mount().segments().remove_before(2).unwrap();
    assert_eq!(since(&store, 13).unwrap().last(), Some(&14));
}
