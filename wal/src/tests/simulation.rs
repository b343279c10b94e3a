//! The simulated disk must really lose, tear and fail, or the tests that use it prove nothing.

use std::collections::BTreeSet;

use super::*;
use crate::sim::{Fault, Op};

fn filled(byte: u8, blocks: usize) -> AlignedBuf {
    AlignedBuf::from(&vec![byte; blocks * BLOCK_BYTES][..])
}

/// A disk with a durable file `f` of ones.
fn disk_with_file(blocks: usize) -> (SimDisk, Arc<dyn DiskFile>) {
    let disk = SimDisk::new(1);
    disk.write_file("f", &filled(1, blocks)).unwrap();
    (disk.clone(), disk.open("f", Access::Write).unwrap())
}

fn outcomes<T: Ord>(disk: &SimDisk, observe: impl Fn(SimDisk) -> T) -> BTreeSet<T> {
    (0..500).map(|seed| observe(disk.crash(seed))).collect()
}

/// The byte that fills each sector of `f`.
fn sectors(disk: SimDisk) -> Vec<u8> {
    let bytes = disk.read_file("f").unwrap();
    bytes
        .chunks(512)
        .inspect(|sector| assert!(sector == &[sector[0]; 512]))
        .map(|sector| sector[0])
        .collect()
}

#[test]
fn an_unsynced_write_is_dropped_kept_or_torn_and_a_synced_one_stays() {
    let (disk, file) = disk_with_file(1);
    file.write_at(&filled(2, 1), 0).unwrap();
    let seen = outcomes(&disk, sectors);
    assert!(seen.contains(&vec![1; 8]) && seen.contains(&vec![2; 8]) && seen.len() > 20);
    file.sync().unwrap();
    assert_eq!(outcomes(&disk, sectors), [vec![2; 8]].into());
}

#[test]
fn unsynced_writes_can_land_in_the_wrong_order() {
    let (disk, file) = disk_with_file(2);
    file.write_at(&filled(2, 1), 0).unwrap();
    file.write_at(&filled(3, 2), 0).unwrap();
    assert!(outcomes(&disk, sectors).contains(&[[2; 8], [3; 8]].concat()));
}

#[test]
fn a_new_length_can_be_lost_or_arrive_without_its_bytes() {
    let (disk, file) = disk_with_file(0);
    file.write_at(&filled(2, 1), 0).unwrap();
    assert!(outcomes(&disk, sectors).is_superset(&[vec![], vec![0; 8], vec![2; 8]].into()));
}

#[test]
fn names_are_lost_for_each_folder_and_apart_from_the_data() {
    let disk = SimDisk::new(1);
    disk.create_folder("d").unwrap();
    disk.write_file("old", b"x").unwrap();
    disk.open("d/new", Access::Create).unwrap().sync().unwrap();
    disk.rename("old", "renamed").unwrap();
    let names = |disk: SimDisk| disk.files().join(" ");
    assert_eq!(
        outcomes(&disk, names),
        ["old", "renamed", "d/new old", "d/new renamed"].map(String::from).into()
    );
    disk.sync_folder("").unwrap();
    assert_eq!(outcomes(&disk, names), ["renamed", "d/new renamed"].map(String::from).into());
}

#[test]
fn an_image_replays_from_its_seed_and_leaves_the_original_alone() {
    let (disk, file) = disk_with_file(4);
    file.write_at(&filled(2, 4), 0).unwrap();
    let digest = disk.digest();
    assert!((0..50).all(|seed| disk.crash(seed).digest() == disk.crash(seed).digest()));
    disk.crash(1).flip_bit("f", 0, 0).unwrap();
    assert_eq!((disk.digest(), disk.fork().digest()), (digest, digest));
    assert!(outcomes(&disk.fork(), |image| image.digest()).len() > 1);
    disk.flip_bit("f", 9000, 7).unwrap();
    assert_ne!(disk.digest(), digest);
    file.sync().unwrap();
    assert_eq!(disk.crash(0).read_file("f").unwrap()[9000], 0x82);
}

#[test]
fn a_lost_sync_leaves_bytes_in_the_cache_that_no_later_sync_saves() {
    let (disk, file) = disk_with_file(1);
    file.write_at(&filled(2, 1), 0).unwrap();
    disk.fail_step(disk.steps(), Fault::LostSync);
    assert_eq!(errno(file.sync()), Some(libc::EIO));
    file.sync().unwrap();
    assert_eq!(
        (sectors(disk.clone()), outcomes(&disk, sectors)),
        (vec![2; 8], [vec![1; 8]].into())
    );
    file.evict(0, 0);
    assert_eq!(sectors(disk), [1; 8]);
}

#[test]
fn a_short_write_stores_a_prefix_and_a_misdirected_one_lands_elsewhere() {
    let (disk, file) = disk_with_file(2);
    disk.fail_step(disk.steps(), Fault::Misdirect);
    file.write_at(&filled(2, 1), 0).unwrap();
    assert_eq!(sectors(disk.clone()), [[1; 8], [2; 8]].concat());
    disk.fail_when(|call| (call.op == Op::Write).then_some(Fault::ShortWrite));
    (0..8).for_each(|_| assert_eq!(errno(file.write_at(&filled(3, 2), 0)), Some(libc::EIO)));
    let after = sectors(disk);
    assert_eq!((after[0], after[15]), (3, 2));
}

#[test]
fn an_ignored_sync_saves_nothing() {
    let (disk, file) = disk_with_file(1);
    disk.ignore_syncs(|path| path == "f");
    file.write_at(&filled(2, 1), 0).unwrap();
    file.sync().unwrap();
    assert!(outcomes(&disk, sectors).contains(&vec![1; 8]));
}

#[test]
fn space_is_freed_when_the_last_name_and_handle_are_gone() {
    let (disk, file) = disk_with_file(2);
    disk.set_capacity(3 * BLOCK);
    disk.link("f", "g").unwrap();
    assert_eq!(errno(file.allocate(3 * BLOCK + 1)), Some(libc::ENOSPC));
    assert_eq!(errno(file.write_at(&filled(2, 2), 2 * BLOCK)), Some(libc::ENOSPC));
    disk.remove("f").unwrap();
    disk.remove("g").unwrap();
    disk.sync_folder("").unwrap();
    assert_eq!(disk.space().unwrap().free_bytes, BLOCK);
    drop(file);
    assert_eq!(disk.used_bytes(), 0);
}

#[test]
fn direct_io_must_be_aligned() {
    let (_, file) = disk_with_file(2);
    let mut buf = filled(2, 2);
    assert_eq!(errno(file.write_at(&buf[..512], 0)), Some(libc::EINVAL));
    assert_eq!(errno(file.write_at(&buf, 512)), Some(libc::EINVAL));
    assert_eq!(errno(file.read_at(&mut buf[1..=BLOCK_BYTES], 0)), Some(libc::EINVAL));
}
