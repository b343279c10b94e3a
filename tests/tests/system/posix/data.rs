//! The less usual ways to move bytes, and locks.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use keelfs_tests::{Mapping, Need, Run, TestStore, need, noise};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};

fn open(store: &TestStore, name: &str, flags: i32) -> File {
    File::options()
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .custom_flags(flags)
        .open(store.at(name))
        .unwrap()
}

#[test]
fn o_direct_and_buffered_callers_see_each_others_writes() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        let mut expected = noise(1, 1 << 20);
        fs::write(store.at("a"), &expected).unwrap();
        let (buffered, direct) = (open(&store, "a", 0), open(&store, "a", libc::O_DIRECT));
        let mut memory = noise(2, (1 << 20) + 4096);
        let start = memory.as_ptr().align_offset(4096);
        let aligned = &mut memory[start..][..1 << 20];

        assert!(fs::read(store.at("a")).unwrap() == expected);
        direct.write_all_at(&aligned[..8192], 4096).unwrap();
        expected[4096..][..8192].copy_from_slice(&aligned[..8192]);
        assert!(fs::read(store.at("a")).unwrap() == expected);

        buffered.write_all_at(b"buffered", 70_000).unwrap();
        expected[70_000..][..8].copy_from_slice(b"buffered");
        direct.read_exact_at(aligned, 0).unwrap();
        assert!(aligned == expected);
    });
}

#[test]
fn appends_from_several_processes_are_all_kept_whole_and_in_order() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        store.sh(r#"for w in 0 1 2 3; do (for n in $(seq 500); do echo "$w $n"; done >>log) & done; wait"#).succeeds();
        store.remount();
        let mut last = [0; 4];
        for line in fs::read_to_string(store.at("log")).unwrap().lines() {
            let (writer, number) = line.split_once(' ').unwrap();
            let last = &mut last[writer.parse::<usize>().unwrap()];
            *last += 1;
            assert_eq!(number, last.to_string());
        }
        assert_eq!(last, [500; 4]);
    });
}

#[test]
fn copy_file_range_shares_blobs_and_the_copies_then_part_ways() {
    need(&[]).run(|| {
        const LENGTH: usize = 16 << 20;
        let mut store = TestStore::mounted(&[]);
        let mut bytes = noise(1, LENGTH);
        fs::write(store.at("a"), &bytes).unwrap();
        let before = store.figure("live_bytes");
        let (source, copy) = (open(&store, "a", 0), open(&store, "b", 0));
        while rustix::fs::copy_file_range(&source, None, &copy, None, LENGTH).unwrap() > 0 {}
        drop((source, copy));
        assert!(store.figure("live_bytes") < before + LENGTH as u64 / 16);

        open(&store, "a", 0).write_all_at(b"changed", 5000).unwrap();
        store.remount();
        assert!(fs::read(store.at("b")).unwrap() == bytes);
        bytes[5000..][..7].copy_from_slice(b"changed");
        assert!(fs::read(store.at("a")).unwrap() == bytes);
    });
}

#[test]
fn copy_file_range_copies_unpublished_bytes_at_any_offset() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        let (source, copy, bytes) = (open(&store, "a", 0), open(&store, "b", 0), noise(1, 30_000));
        source.write_all_at(&bytes, 0).unwrap();
        let (mut from, mut to) = (123, 4567);
        while rustix::fs::copy_file_range(&source, Some(&mut from), &copy, Some(&mut to), 1 << 20)
            .unwrap()
            > 0
        {}
        drop((source, copy));
        store.remount();
        assert!(fs::read(store.at("b")).unwrap() == [&[0; 4567], &bytes[123..]].concat());
    });
}

#[test]
fn a_shared_mapping_and_plain_writes_meet_in_one_file() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        fs::write(store.at("a"), "..........").unwrap();
        let mut mapping = Mapping::new(&open(&store, "a", 0));
        mapping.write(0, b"map");
        File::options().write(true).open(store.at("a")).unwrap().write_all_at(b"write", 4).unwrap();
        mapping.write(9, b"!");
        assert_eq!(fs::read(store.at("a")).unwrap(), b"map.write!");
        drop(mapping);
        store.remount();
        assert_eq!(fs::read(store.at("a")).unwrap(), b"map.write!");
    });
}

#[test]
fn flock_excludes_through_every_name_of_a_file() {
    need(&[Need::Tool("flock")]).run(|| {
        let store = TestStore::mounted(&[]);
        let holder = open(&store, "a", 0);
        fs::hard_link(store.at("a"), store.at("b")).unwrap();
        holder.lock_shared().unwrap();
        store.sh("flock -n -s b true").succeeds();
        store.sh("flock -n -x b true").fails();
        drop(holder);
        store.sh("flock -n -x b true").succeeds();
    });
}

#[test]
fn fcntl_locks_exclude_only_where_they_overlap() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        let lock = |file: &File, l_start, l_len| {
            let range =
                libc::flock { l_type: libc::F_WRLCK as _, l_whence: 0, l_start, l_len, l_pid: 0 };
            fcntl(file, FcntlArg::F_OFD_SETLK(&range))
        };
        let (first, second) = (open(&store, "a", 0), open(&store, "a", 0));
        lock(&first, 0, 10).unwrap();
        assert_eq!(lock(&second, 9, 10), Err(Errno::EAGAIN));
        lock(&second, 10, 10).unwrap();
        drop(first);
        lock(&second, 0, 10).unwrap();
    });
}
