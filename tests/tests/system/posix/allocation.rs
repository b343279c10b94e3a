//! fallocate, holes and `st_blocks`.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use keelfs_tests::{Format, Image, Need, TestStore, need, noise};
use rustix::fs::{FallocateFlags, SeekFrom, fallocate, seek};
use rustix::io::Errno;

const MIB: u64 = 1 << 20;
const PUNCH: FallocateFlags = FallocateFlags::PUNCH_HOLE.union(FallocateFlags::KEEP_SIZE);

fn open(store: &TestStore) -> File {
    File::options().read(true).write(true).create(true).truncate(false).open(store.at("a")).unwrap()
}

/// Applies one fallocate to a published file of 20,000 bytes.
fn leaves(flags: FallocateFlags, offset: u64, length: u64, change: fn(&mut Vec<u8>)) {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        let mut expected = noise(1, 20_000);
        fs::write(store.at("a"), &expected).unwrap();
        fallocate(open(&store), flags, offset, length).unwrap();
        change(&mut expected);
        assert!(fs::read(store.at("a")).unwrap() == expected);
        store.remount();
        assert!(fs::read(store.at("a")).unwrap() == expected);
    });
}

#[test]
fn fallocate_keeps_the_bytes_and_extends_with_zeros() {
    leaves(FallocateFlags::empty(), 10_000, 30_000, |bytes| bytes.resize(40_000, 0));
}

#[test]
fn fallocate_with_keep_size_changes_neither_bytes_nor_size() {
    leaves(FallocateFlags::KEEP_SIZE, 10_000, 30_000, |_| {});
}

#[test]
fn a_punched_hole_reads_as_zeros_and_never_extends() {
    leaves(PUNCH, 777, 30_000, |bytes| bytes[777..].fill(0));
}

#[test]
fn a_zeroed_range_reads_as_zeros_and_extends() {
    leaves(FallocateFlags::ZERO_RANGE, 777, 30_000, |bytes| {
        bytes.truncate(777);
        bytes.resize(30_777, 0);
    });
}

#[test]
fn a_zeroed_range_with_keep_size_does_not_extend() {
    leaves(FallocateFlags::ZERO_RANGE | FallocateFlags::KEEP_SIZE, 777, 30_000, |bytes| {
        bytes[777..].fill(0)
    });
}

#[test]
fn fallocate_beyond_the_free_space_gives_enospc_and_harms_nothing() {
    need(&[Need::Loop(Format::Ext4)]).run(|| {
        let disk = Image::new(Format::Ext4, 256);
        let mut store = TestStore::at_path(disk.root().join("store"), &[]);
        store.mount();
        let file = open(&store);
        for flags in
            [FallocateFlags::empty(), FallocateFlags::KEEP_SIZE, FallocateFlags::ZERO_RANGE]
        {
            assert_eq!(fallocate(&file, flags, 0, 512 * MIB), Err(Errno::NOSPC));
        }
        fallocate(&file, FallocateFlags::empty(), 0, MIB).unwrap();
        nix::unistd::close(file).unwrap();
        assert_eq!(fs::metadata(store.at("a")).unwrap().len(), MIB);
    });
}

#[test]
fn seek_finds_data_and_holes_in_a_draft_and_in_a_version() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        let finds_the_layout = |file: File| {
            let data = |from| seek(&file, SeekFrom::Data(from));
            let hole = |from| seek(&file, SeekFrom::Hole(from));
            assert_eq!([hole(0), data(0), data(MIB + 5)], [Ok(0), Ok(MIB), Ok(MIB + 5)]);
            assert_eq!(
                [hole(MIB), data(2 * MIB), hole(3 * MIB)],
                [Ok(2 * MIB), Ok(3 * MIB), Ok(4 * MIB)]
            );
            assert_eq!([data(4 * MIB), hole(8 * MIB), data(8 * MIB)], [Err(Errno::NXIO); 3]);
        };
        let file = open(&store);
        file.write_all_at(&noise(1, 3 << 20), MIB).unwrap();
        fallocate(&file, PUNCH, 2 * MIB, MIB).unwrap();
        file.set_len(8 * MIB).unwrap();
        finds_the_layout(file);
        store.remount();
        finds_the_layout(open(&store));
    });
}

#[test]
fn seek_takes_a_block_with_any_data_for_all_data() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        let file = open(&store);
        for offset in [5000, 9000, 20_000] {
            file.write_all_at(b"x", offset).unwrap();
        }
        let data = [0, 4097, 5001, 12_288, 20_001].map(|from| seek(&file, SeekFrom::Data(from)));
        assert_eq!(data, [Ok(4096), Ok(4097), Ok(5001), Ok(16_384), Err(Errno::NXIO)]);
        let holes = [7, 4096, 12_290, 16_384].map(|from| seek(&file, SeekFrom::Hole(from)));
        assert_eq!(holes, [Ok(7), Ok(12_288), Ok(12_290), Ok(20_001)]);
    });
}

#[test]
fn st_blocks_counts_data_and_not_holes() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        let file = open(&store);
        let used = |file: &File| file.metadata().unwrap().blocks() * 512;
        file.set_len(100 * MIB).unwrap();
        assert_eq!(used(&file), 0);
        file.write_all_at(&noise(1, 3 << 20), 10 * MIB).unwrap();
        assert_eq!(used(&file), 3 * MIB);
        file.sync_all().unwrap();
        file.write_all_at(&noise(2, 1 << 20), 10 * MIB).unwrap();
        assert_eq!(used(&file), 3 * MIB, "an overwrite counts once");
        fallocate(&file, PUNCH, 11 * MIB, MIB).unwrap();
        assert_eq!(used(&file), 2 * MIB);
        drop(file);
        store.remount();
        assert_eq!(used(&open(&store)), 2 * MIB);
    });
}

#[test]
fn a_sparse_file_of_a_tebibyte_costs_only_what_was_written() {
    need(&[]).run(|| {
        const END: u64 = 1 << 40;
        let mut store = TestStore::mounted(&[]);
        open(&store).write_all_at(b"end", END - 3).unwrap();
        store.remount();
        let (file, mut tail) = (open(&store), [1; 5]);
        file.read_exact_at(&mut tail, END - 5).unwrap();
        assert_eq!((&tail, file.metadata().unwrap().len()), (b"\0\0end", END));
        assert!(seek(&file, SeekFrom::Data(0)).unwrap() >= END - 4096);
        assert!(store.figure("live_bytes") <= 8192);
    });
}
