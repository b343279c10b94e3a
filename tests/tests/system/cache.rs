//! `--cache SIZE`: a store that evicts, and turns damage into misses.

use std::fs::{self, File};
use std::io::{ErrorKind, Read, Write};
use std::ops::Range;
use std::thread;

use keelfs_tests::{
    KIB, MIB, Run, TestStore, close, errno, fingerprint, flip, locate, names, need, noise,
    wait_until,
};
use nix::errno::Errno;
use nix::fcntl::AT_FDCWD;
use nix::sys::stat::{UtimensatFlags, utimensat};
use nix::sys::statvfs::statvfs;
use nix::sys::time::TimeSpec;

const CACHE: &[&str] = &["--cache", "64M"];
const LIMIT: u64 = 64 << 20;
/// What docs/caches.md allows beyond SIZE, for the log, the checkpoints and the reserve.
const OVERHEAD: u64 = 16 << 20;

/// Writes objects of 1 MiB, each named after its number.
fn fill(store: &TestStore, numbers: Range<u64>) {
    for number in numbers {
        store.put(&number.to_string(), noise(number, MIB));
    }
}

fn is_hit(store: &TestStore, name: &str) -> bool {
    match File::open(store.at(name)) {
        Err(error) if error.kind() == ErrorKind::NotFound => false,
        result => result.map(|_| true).unwrap(),
    }
}

/// The size and the free space that statfs reports.
fn room(store: &TestStore) -> (u64, u64) {
    let figures = statvfs(&store.mountpoint).unwrap();
    let unit = figures.fragment_size();
    (figures.blocks() * unit, figures.blocks_available() * unit)
}

#[test]
fn the_size_is_remembered_and_a_later_mount_may_change_it() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(CACHE);
        fill(&store, 0..48);
        store.flags.clear();
        store.crash();
        assert_eq!(room(&store).0, LIMIT);
        store.flags = vec!["--cache".into(), "32M".into()];
        store.remount();
        wait_until("the cache has shrunk", || store.figure("live_bytes") <= LIMIT / 2);
        store.holds("47", noise(47, MIB));
        store.flags.clear();
        store.remount();
        assert_eq!(room(&store).0, LIMIT / 2);
    });
}

#[test]
fn an_ordinary_store_refuses_to_become_a_cache() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        store.put("precious", "precious");
        store.unmount();
        let before = fingerprint(&store.path);
        store.flags = vec!["--cache".into(), "64M".into()];
        store.mount_command().fails().says("cache");
        assert_eq!(fingerprint(&store.path), before);
    });
}

#[test]
fn a_cache_has_whole_files_and_no_snapshots() {
    need(&[]).run(|| {
        let store = TestStore::mounted(CACHE);
        let _writer = store.begin("entry", "half");
        assert!(!is_hit(&store, "entry"));
        store.on_mount(&["snapshot", "create"]).arg("one").fails().says("cache");
    });
}

fn disk_use_is_bounded_and_mostly_live(size: usize) {
    need(&[]).within(600).run(|| {
        let store = TestStore::mounted(&["--cache", "64M", "--durability", "async"]);
        let count = LIMIT * 7 / 4 / size as u64;
        let mut random = fastrand::Rng::with_seed(1);
        let mut peak = 0;
        for number in 0..count {
            store.put(&number.to_string(), noise(number, size));
            // Hits scatter the survivors, so that no pack dies all at once.
            is_hit(&store, &random.u64(number.saturating_sub(count / 2)..=number).to_string());
            if number % (count / 48) == 0 {
                peak = peak.max(store.disk_use(""));
            }
        }
        assert!(peak <= LIMIT + OVERHEAD, "the store took {peak} bytes");
        store.on_mount(&["sync"]).succeeds();
        let live = (names(&store.mountpoint).len() * size) as u64;
        println!("objects of {size}: {live} bytes live, {peak} on disk at most");
        assert!((LIMIT * 8 / 10..=LIMIT).contains(&live), "{live} bytes are live");
    });
}

#[test]
fn disk_use_is_bounded_and_mostly_live_with_objects_of_10_kib() {
    disk_use_is_bounded_and_mostly_live(10 * KIB);
}

#[test]
fn disk_use_is_bounded_and_mostly_live_with_objects_of_2_mib() {
    disk_use_is_bounded_and_mostly_live(2 * MIB);
}

#[test]
fn the_least_recently_used_go_first_and_an_open_or_a_touch_counts_as_use() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(CACHE);
        fs::create_dir(store.at("folder")).unwrap();
        fill(&store, 0..40);
        assert!(is_hit(&store, "0"));
        let now = TimeSpec::UTIME_NOW;
        utimensat(AT_FDCWD, &store.at("1"), &now, &now, UtimensatFlags::FollowSymlink).unwrap();
        assert!(store.at("2").exists(), "a stat is no use, and leaves the name in the kernel");
        fill(&store, 40..80);
        wait_until("the kernel has forgotten the name", || !store.at("2").exists());
        for _ in ["as evicted", "as logged"] {
            store.lacks("2");
            store.lacks("3");
            for number in [0, 1, 40, 79] {
                store.holds(&number.to_string(), noise(number, MIB));
            }
            assert!(store.at("folder").is_dir());
            store.barrier();
            store.crash();
        }
    });
}

#[test]
fn recency_survives_a_remount() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(CACHE);
        fill(&store, 0..40);
        assert!(is_hit(&store, "0"));
        store.remount();
        fill(&store, 40..80);
        assert!(is_hit(&store, "0"));
        assert!(!is_hit(&store, "1"));
    });
}

#[test]
fn an_open_file_is_never_evicted() {
    need(&[]).run(|| {
        let store = TestStore::mounted(CACHE);
        fill(&store, 0..1);
        let mut reader = File::open(store.at("0")).unwrap();
        fill(&store, 1..140);
        assert!(!is_hit(&store, "1"));
        assert!(is_hit(&store, "0"));
        let mut found = Vec::new();
        reader.read_to_end(&mut found).unwrap();
        assert!(found == noise(0, MIB));
    });
}

#[test]
fn an_object_larger_than_the_cache_gets_enospc() {
    need(&[]).run(|| {
        let store = TestStore::mounted(CACHE);
        let mut file = File::create(store.at("huge")).unwrap();
        assert_eq!(errno(file.write_all(&vec![1; 65 * MIB])), Errno::ENOSPC);
        assert_eq!(errno(close(file)), Errno::ENOSPC);
        assert!(!is_hit(&store, "huge"));
        store.put("large", noise(1, 32 * MIB));
        store.holds("large", noise(1, 32 * MIB));
    });
}

#[test]
fn statfs_reports_the_limit_and_is_right_straight_after_an_unlink() {
    need(&[]).run(|| {
        let store = TestStore::mounted(CACHE);
        let (size, empty) = room(&store);
        assert_eq!(size, LIMIT);
        for _ in 0..10 {
            store.put("object", noise(1, 8 * MIB));
            assert!(room(&store).1 <= empty - 8 * MIB as u64);
            fs::remove_file(store.at("object")).unwrap();
            assert_eq!(room(&store).1, empty);
        }
    });
}

/// An unmounted cache whose object `0` is rotten near its end, and whose object `1` is sound.
fn cache_with_rot(flags: &[&str]) -> TestStore {
    let mut store = TestStore::mounted(&[CACHE, flags].concat());
    fill(&store, 0..2);
    store.unmount();
    rot_first_object(&store);
    store
}

fn rot_first_object(store: &TestStore) {
    let (file, offset) = locate(store.path.join("data"), &noise(0, MIB)[1000 * KIB..]).unwrap();
    flip(file, offset);
}

fn assert_only_a_miss(store: &TestStore) {
    assert!(!is_hit(store, "0"));
    store.holds("1", noise(1, MIB));
    assert_eq!(store.figure("quarantine_bytes"), 0);
    store.put("0", "filled again");
    store.holds("0", "filled again");
}

#[test]
fn damage_found_at_mount_is_a_miss_and_is_not_quarantined() {
    need(&[]).run(|| {
        let mut store = cache_with_rot(&[]);
        store.mount();
        assert_only_a_miss(&store);
    });
}

#[test]
fn under_verify_read_the_first_open_of_a_damaged_object_is_a_miss() {
    need(&[]).run(|| {
        let mut store = cache_with_rot(&["--verify", "read"]);
        store.mount();
        assert_only_a_miss(&store);
    });
}

#[test]
fn damage_found_by_a_read_makes_the_next_open_a_miss() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(CACHE);
        fill(&store, 0..2);
        store.remount();
        rot_first_object(&store);
        assert_eq!(errno(fs::read(store.at("0"))), Errno::EIO);
        assert_only_a_miss(&store);
    });
}

/// Each object says which name and which life of it it belongs to.
#[test]
fn a_name_never_serves_another_names_bytes_or_those_of_an_earlier_life() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&["--cache", "32M"]);
        let bytes = |name: usize, life: u64| {
            noise((name as u64) << 32 | life, [3 * KIB, 90 * KIB, MIB + 5][name % 3])
        };
        let mut lives = [[0; 50]; 4];
        let mut misses = 0;
        for round in 0..4 {
            misses += thread::scope(|scope| {
                let store = &store;
                let clients = lives.iter_mut().enumerate().map(|(client, lives)| {
                    scope.spawn(move || {
                        let mut random = fastrand::Rng::with_seed(round * 4 + client as u64);
                        let mut misses = 0;
                        for _ in 0..150 {
                            let key = random.usize(..lives.len());
                            let name = client * lives.len() + key;
                            match fs::read(store.at(name.to_string())) {
                                Ok(found) => assert!(found == bytes(name, lives[key]), "{name}"),
                                miss => {
                                    assert_eq!(errno(miss), Errno::ENOENT);
                                    misses += u32::from(lives[key] > 0);
                                }
                            }
                            if random.bool() {
                                lives[key] += 1;
                                store.put(&name.to_string(), bytes(name, lives[key]));
                            }
                        }
                        misses
                    })
                });
                let clients: Vec<_> = clients.collect();
                clients.into_iter().map(|client| client.join().unwrap()).sum::<u32>()
            });
            store.crash();
        }
        assert!(misses > 0, "nothing was evicted, so no space was used again");
    });
}
