//! The writer and its segments, without crashes.

use std::sync::mpsc;

use parking_lot::Mutex;

use super::*;
use crate::sim::{Fault, Op};

#[test]
fn an_append_is_one_write_and_one_sync() {
    let (store, mut log) = Rig::with_batches(1);
    let seen = Arc::new(Mutex::new(Vec::new()));
    let record = seen.clone();
    store.disk.set_hook(move |_, call| record.lock().push((call.op, call.offset, call.len)));
    log.append(&group(&[b"a", b"b"])).unwrap();
    log.append(&Entries::default()).unwrap();
    assert_eq!(*seen.lock(), [(Op::Write, 2 * BLOCK, BLOCK), (Op::Sync, 0, 0)]);
    assert_eq!(log.durable(), Lsn(3));
}

#[test]
fn the_largest_records_are_split_into_bounded_batches_and_read_back() {
    for (encrypted, segment_bytes) in [(false, 512 << 10), (true, 2 << 20)] {
        let store = Rig::new(encrypted, segment_bytes);
        store.disk.set_hook(|_, call| assert!(call.op != Op::Write || call.len <= 1 << 20));
        let records: Vec<_> = (0..9).map(|seed| noise(seed, MAX_RECORD_BYTES)).collect();
        store.mount().append(&group(&records)).unwrap();
        assert!(store.scan().unwrap().0 == [(1..).map(Lsn).zip(records).collect::<Group>()]);
    }
}

#[test]
fn records_that_could_not_be_read_back_are_refused() {
    let mut stray = Entries::default();
    stray.push(b"no group is open", false, true);
    for entries in
        [stray, group(&[vec![1], vec![1; MAX_RECORD_BYTES + 1]]), group(&[vec![1; 60 << 10]])]
    {
        let (store, mut log) = Rig::with_batches(0);
        assert_eq!(log.append(&entries).unwrap_err().kind(), io::ErrorKind::InvalidInput);
        store.assert_ends(0, false);
    }
}

#[test]
fn a_group_cut_by_a_crash_is_dropped_and_its_lsns_stay_used() {
    let (store, mut log) = Rig::with_batches(1);
    let mut unfinished = Entries::default();
    unfinished.push(b"first", true, false);
    unfinished.push(b"middle", false, false);
    log.append(&unfinished).unwrap();
    store.mount().append(&group(&[b"later"])).unwrap();
    assert_eq!(lsns(&store.scan().unwrap().0), [1, 4]);
}

#[test]
fn a_reader_that_starts_within_a_group_skips_the_rest_of_it() {
    let (store, mut log) = Rig::with_batches(0);
    let mut entries = Entries::default();
    entries.push(b"first", true, false);
    log.append(&entries).unwrap();
    let within = Rig { start: log.position(), ..store.clone() };
    log.witness().unwrap();
    entries.clear();
    entries.push(b"last", false, true);
    entries.push(b"whole", true, true);
    log.append(&entries).unwrap();
    assert_eq!(lsns(&within.scan().unwrap().0), [3]);
    store.assert_ends(3, false);
}

#[test]
fn a_record_is_witnessed_only_by_a_later_batch() {
    let (store, mut log) = Rig::with_batches(14);
    assert_eq!((log.durable(), log.witnessed().through()), (Lsn(14), Lsn(13)));
    assert_eq!(store.mount().witnessed().through(), Lsn(13));
    log.witness().unwrap();
    assert_eq!(
        (log.durable(), log.witnessed().through(), log.position().segment),
        (Lsn(14), Lsn(14), 2)
    );
    assert_eq!(store.mount().witnessed().through(), Lsn(14));
}

#[test]
fn after_a_failed_write_or_sync_nothing_is_tried_again() {
    for (step, fault) in [(0, Fault::Io), (0, Fault::ShortWrite), (1, Fault::LostSync)] {
        let (store, mut log) = Rig::with_batches(1);
        store.disk.fail_step(store.disk.steps() + step, fault);
        assert_eq!(errno(log.append(&group(&[b"a"]))), Some(libc::EIO));
        let steps = store.disk.steps();
        assert!(log.append(&group(&[b"b"])).is_err() && log.witness().is_err());
        assert_eq!((store.disk.steps(), log.durable()), (steps, Lsn(1)));
    }
}

#[test]
fn a_spare_is_wanted_from_half_full_until_it_is_ready_and_outlives_a_remount() {
    let (store, mut log) = Rig::with_batches(7);
    assert!(!log.segments().wants_spare());
    log.witness().unwrap();
    assert!(log.segments().wants_spare());
    log.segments().prepare_spare().unwrap();
    assert!(!log.segments().wants_spare());

    let mut log = store.mount();
    store.disk.set_hook(|_, call| assert_ne!(call.op, Op::Create));
    log.segments().prepare_spare().unwrap();
    (0..8).for_each(|_| log.witness().unwrap());
    assert_eq!(log.position().segment, 2);
    assert!(!log.segments().wants_spare());
}

#[test]
fn a_spare_that_finds_no_room_gives_its_space_back_and_can_be_made_later() {
    let (store, mut log) = Rig::with_batches(8);
    store.disk.fail_when(|call| {
        (call.op == Op::Write && call.path.ends_with(".tmp")).then_some(Fault::NoSpace)
    });
    assert_eq!(errno(log.segments().prepare_spare()), Some(libc::ENOSPC));
    assert_eq!(store.disk.used_bytes(), SMALL_SEGMENT);
    log.append(&group(&[b"a"])).unwrap();
    store.disk.clear_faults();
    log.segments().prepare_spare().unwrap();
    store.assert_ends(9, false);
}

#[test]
fn appends_go_on_while_a_spare_is_being_written() {
    let (store, mut log) = Rig::with_batches(8);
    let (started, has_started) = mpsc::channel();
    let (release, released) = mpsc::channel();
    let released = Mutex::new(released);
    store.disk.set_hook(move |_, call| {
        if call.op == Op::Allocate {
            started.send(()).unwrap();
            released.lock().recv().unwrap()
        }
    });
    let segments = log.segments();
    let maker = std::thread::spawn(move || segments.prepare_spare());
    has_started.recv().unwrap();
    log.append(&group(&[b"meanwhile"])).unwrap();
    release.send(()).unwrap();
    (0..10).for_each(|_| log.append(&group(&[b"into the spare"])).unwrap());
    maker.join().unwrap().unwrap();
    store.assert_ends(19, false);
}

#[test]
fn removal_spares_the_current_segment() {
    let (store, log) = Rig::with_batches(30);
    log.segments().remove_before(2).unwrap();
    assert_eq!(store.disk.files(), [segment_path(2), segment_path(3)]);
    log.segments().remove_before(u64::MAX).unwrap();
    assert_eq!(store.disk.files(), [segment_path(3)]);
}

#[test]
fn an_encrypted_log_hides_its_records_and_never_repeats_a_ciphertext() {
    let secret = b"a name that must not be seen";
    let store = Rig::new(true, SMALL_SEGMENT);
    let copies = [store.on(store.disk.crash(1)), store.on(store.disk.crash(2))].map(|copy| {
        copy.mount().append(&group(&[secret])).unwrap();
        copy.disk.read_file(&segment_path(1)).unwrap()
    });
    assert!(!copies[0].windows(secret.len()).any(|window| window == secret));
    let payload = BLOCK_BYTES + crate::batch::HEADER_BYTES..2 * BLOCK_BYTES;
    assert_ne!(copies[0][payload.clone()], copies[1][payload]);
}
