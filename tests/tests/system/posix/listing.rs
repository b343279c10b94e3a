//! readdir and readdirplus.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;

use keelfs_tests::{Run, TestStore, names, need, wait_until};
use rustix::fs::{Dir, FileType};

const FILES: usize = 1500;

fn filled() -> TestStore {
    let store = TestStore::mounted(&["--durability", "async"]);
    for number in 0..FILES {
        File::create(store.at(format!("stays-{number}"))).unwrap();
        File::create(store.at(format!("goes-{number}"))).unwrap();
    }
    store
}

/// The kernel goes on with readdirplus only for a caller that looks at the entries.
fn lists_each_lasting_name_once(looks_at_entries: bool) {
    need(&[]).run(|| {
        let mut store = filled();
        store.remount();
        let mut doomed: Vec<_> = (0..FILES).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut doomed);
        let mut seen = BTreeSet::new();
        for entry in fs::read_dir(&store.mountpoint).unwrap() {
            let name = entry.unwrap().file_name().into_string().unwrap();
            if looks_at_entries && name.starts_with("stays") {
                assert!(store.at(&name).is_file());
            }
            assert!(seen.insert(name.clone()), "{name} came twice");
            match doomed.pop() {
                Some(number) if number % 2 == 0 => {
                    fs::remove_file(store.at(format!("goes-{number}"))).unwrap()
                }
                Some(number) => fs::rename(
                    store.at(format!("goes-{number}")),
                    store.at(format!("new-{number}")),
                )
                .unwrap(),
                None => {}
            }
        }
        assert_eq!(seen.iter().filter(|name| name.starts_with("stays")).count(), FILES);
    });
}

#[test]
fn readdir_neither_skips_nor_repeats_while_the_folder_changes() {
    lists_each_lasting_name_once(false);
}

#[test]
fn readdirplus_neither_skips_nor_repeats_while_the_folder_changes() {
    lists_each_lasting_name_once(true);
}

#[test]
fn a_name_that_is_renamed_over_during_a_listing_comes_once() {
    need(&[]).run(|| {
        let store = filled();
        let mut seen = BTreeSet::new();
        for entry in fs::read_dir(&store.mountpoint).unwrap() {
            let name = entry.unwrap().file_name().into_string().unwrap();
            if let Some(number) = name.strip_prefix("stays-") {
                fs::rename(store.at(format!("goes-{number}")), store.at(&name)).unwrap();
                assert!(seen.insert(name.clone()), "{name} came twice");
            }
        }
        assert_eq!(seen.len(), FILES);
    });
}

#[test]
fn a_listing_whose_reader_renames_each_name_ends_and_a_rewind_shows_the_new_names() {
    need(&[]).run(|| {
        let store = filled();
        let mut listing = Dir::new(File::open(&store.mountpoint).unwrap()).unwrap();
        for (count, entry) in listing.by_ref().skip(2).enumerate() {
            assert!(count < 2 * FILES, "the listing goes on into the new names");
            let name = entry.unwrap().file_name().to_str().unwrap().to_owned();
            fs::rename(store.at(name), store.at(format!("new-{count}"))).unwrap();
        }
        listing.rewind();
        let names = listing.map(|entry| entry.unwrap().file_name().to_bytes().to_vec());
        assert_eq!(names.filter(|name| name.starts_with(b"new-")).count(), 2 * FILES);
    });
}

#[test]
fn removing_each_name_as_it_is_listed_empties_the_folder() {
    need(&[]).run(|| {
        let store = filled();
        for entry in fs::read_dir(&store.mountpoint).unwrap() {
            fs::remove_file(entry.unwrap().path()).unwrap();
        }
        assert_eq!(names(&store.mountpoint), [""; 0]);
    });
}

#[test]
fn a_position_in_a_listing_holds_across_a_remount() {
    need(&[]).run(|| {
        let mut store = filled();
        let open = |store: &TestStore| Dir::new(File::open(&store.mountpoint).unwrap()).unwrap();
        let entries: Vec<_> = open(&store).map(Result::unwrap).collect();
        fs::remove_file(store.at(entries[100].file_name().to_str().unwrap())).unwrap();
        store.remount();
        let mut listing = open(&store);
        for index in [2000, 100, 0, 777] {
            listing.seek(entries[index].offset()).unwrap();
            assert_eq!(
                listing.next().unwrap().unwrap().file_name(),
                entries[index + 1].file_name()
            );
        }
    });
}

/// These are the entries for which readdirplus can hand the kernel no node.
#[test]
fn ls_shows_the_dots_and_whole_files_and_snapshots() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&["--whole-files"]);
        store.sh("printf bytes >a; keelfs snapshot create . s").succeeds();
        for (folder, listing) in
            [(".", ".\n..\na\n"), (".snapshots", ".\n..\ns\n"), (".snapshots/s", ".\n..\na\n")]
        {
            assert_eq!(store.sh("ls -a $1").arg(folder).succeeds().stdout, listing);
        }
        assert_eq!(store.sh("cat a .snapshots/s/a; rm a").succeeds().stdout, "bytesbytes");
        store.sh("keelfs snapshot delete . s").succeeds();
        wait_until("no listing holds the file", || {
            store.on_mount(&["vacuum"]).succeeds();
            store.figure("live_bytes") == 0
        });
    });
}

#[test]
fn entries_carry_the_type_and_inode_that_stat_gives_for_any_name() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        store.sh("mkdir -p old/d new; cd old/d; mkdir folder; mkfifo fifo; ln -s x link; cd ../..; mv old/d new").succeeds();
        let folder = store.at("new/d");
        fs::write(folder.join(OsStr::from_bytes(b"\xff\n\x1b")), "").unwrap();
        let entries: Vec<_> = Dir::new(File::open(&folder).unwrap()).unwrap().map(Result::unwrap).collect();
        assert_eq!(entries.len(), 6);
        for entry in entries {
            let metadata = fs::symlink_metadata(folder.join(OsStr::from_bytes(entry.file_name().to_bytes()))).unwrap();
            let expected = (metadata.ino(), FileType::from_raw_mode(metadata.mode()));
            assert_eq!((entry.ino(), entry.file_type()), expected, "{entry:?}");
        }
    });
}
