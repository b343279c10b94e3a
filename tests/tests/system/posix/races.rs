//! Cases that have bitten the users of other FUSE filesystems: the kernel sends some requests late, or side by side.

use std::fs::{self, File};
use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use keelfs_tests::{Mapping, TestStore, need, noise};

#[test]
fn a_file_reopened_before_its_release_has_come_is_as_it_was_closed() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&["--durability", "async"]);
        let path = store.at("a");
        let mut expected = Vec::new();
        for round in 0..900 {
            // Every third version is empty, which only the late release publishes.
            let bytes = noise(round, (round % 3 * 3000) as usize);
            if round % 3 == 2 {
                File::options().append(true).open(&path).unwrap().write_all(&bytes).unwrap();
                expected.extend(bytes);
            } else {
                fs::write(&path, &bytes).unwrap();
                expected = bytes;
            }
            assert!(fs::read(&path).unwrap() == expected, "round {round}");
        }
        store.remount();
        assert!(fs::read(&path).unwrap() == expected);
    });
}

#[test]
fn writes_to_a_mapping_whose_descriptor_is_closed_reach_the_store() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        fs::write(store.at("a"), [0; 100_000]).unwrap();
        let mut mapping =
            Mapping::new(&File::options().read(true).write(true).open(store.at("a")).unwrap());
        fs::rename(store.at("a"), store.at("b")).unwrap();
        mapping.write(0, &noise(1, 100_000));
        drop(mapping);
        store.remount();
        assert!(fs::read(store.at("b")).unwrap() == noise(1, 100_000));
    });
}

#[test]
fn a_name_that_is_being_renamed_over_always_opens_and_is_whole() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&["--durability", "async"]);
        let (path, temporary, done) = (store.at("a"), store.at("a.tmp"), AtomicBool::new(false));
        let version = |number: u8| vec![number; 1000 + 50 * usize::from(number)];
        fs::write(&path, version(0)).unwrap();
        thread::scope(|scope| {
            for _ in 0..3 {
                scope.spawn(|| {
                    while !done.load(Ordering::Relaxed) {
                        assert!(fs::metadata(&path).unwrap().is_file());
                        let bytes = fs::read(&path).unwrap();
                        assert!(bytes == version(bytes[0]));
                    }
                });
            }
            let replace = |number| {
                fs::write(&temporary, version(number)).and_then(|()| fs::rename(&temporary, &path))
            };
            let outcome = (0..=255).cycle().take(1000).try_for_each(replace);
            done.store(true, Ordering::Relaxed);
            outcome.unwrap();
        });
    });
}

#[test]
fn the_size_of_a_growing_file_never_goes_back_while_it_is_listed_and_synced() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        let (path, done) = (store.at("a"), AtomicBool::new(false));
        let mut file = File::options().append(true).create(true).open(&path).unwrap();
        thread::scope(|scope| {
            scope.spawn(|| {
                let mut last = 0;
                while !done.load(Ordering::Relaxed) {
                    File::open(&path).unwrap().sync_all().unwrap();
                    let entry = fs::read_dir(&store.mountpoint).unwrap().next().unwrap().unwrap();
                    let size = entry.metadata().unwrap().len();
                    assert!(size >= last, "{size} after {last}");
                    last = size;
                }
            });
            let outcome = (0..5000).try_for_each(|number| file.write_all(&noise(number, 100)));
            done.store(true, Ordering::Relaxed);
            outcome.unwrap();
        });
        assert!(
            fs::read(&path).unwrap()
                == (0..5000).flat_map(|number| noise(number, 100)).collect::<Vec<_>>()
        );
    });
}
