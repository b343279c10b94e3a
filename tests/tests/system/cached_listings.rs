//! The kernel keeps listings, and never shows one that is out of date.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::mem::MaybeUninit;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use keelfs_tests::{MIB, Run, TestStore, close, names, need, noise, wait_until};
use rustix::fs::{Dir, RawDir};

fn listings_served(store: &TestStore) -> f64 {
    store.metric(r#"operations_total{operation="list"}"#)
}

/// An open folder. Listing it again takes no lookup and no look at its attributes.
struct Inside(Dir);

impl Inside {
    /// Lists the folder once, so that the kernel has it.
    fn new(folder: impl AsRef<Path>) -> Self {
        let mut inside = Self(Dir::new(File::open(folder).unwrap()).unwrap());
        inside.names();
        inside
    }

    /// Without the dots, sorted. A folder that has gone has none.
    fn names(&mut self) -> Vec<String> {
        self.0.rewind();
        let entries = self.0.by_ref().map_while(Result::ok);
        let names = entries.map(|it| it.file_name().to_str().unwrap().to_owned());
        Vec::from_iter(BTreeSet::from_iter(names.filter(|it| it != "." && it != "..")))
    }
}

/// What one small `getdents` gives. Empty at the end.
fn read_some(folder: &File) -> Vec<String> {
    let mut buffer = [MaybeUninit::uninit(); 512];
    let (mut raw, mut names) = (RawDir::new(folder, &mut buffer), Vec::new());
    while let Some(entry) = raw.next() {
        names.push(entry.unwrap().file_name().to_str().unwrap().to_owned());
        if raw.is_buffer_empty() {
            break;
        }
    }
    names
}

fn read_rest(folder: &File) -> Vec<String> {
    std::iter::repeat_with(|| read_some(folder)).take_while(|it| !it.is_empty()).flatten().collect()
}

#[test]
fn a_tree_that_has_not_changed_is_listed_without_the_daemon() {
    need(&[]).run(|| {
        for flags in [&[][..], &["--whole-files"]] {
            let store = TestStore::mounted(flags);
            store.sh("mkdir -p a/b empty; cd a/b; seq 500 | xargs mkfifo; echo >f").succeeds();
            for change in ["true", "rm a/b/7; mkdir a/c"] {
                store.sh(change).succeeds();
                let first = store.sh("find").succeeds().stdout;
                let before = listings_served(&store);
                assert_eq!(store.sh("find").succeeds().stdout, first);
                assert_eq!(listings_served(&store), before, "after {change}");
            }
        }
    });
}

#[test]
fn each_command_that_changes_a_folder_shows_in_its_listing_at_once() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        store.sh("mkdir -p d/e; echo >d/old; keelfs snapshot create . first").succeeds();
        let [mut top, mut inner, mut snapshots] =
            ["", "d", ".snapshots"].map(|it| Inside::new(store.at(it)));

        store.sh("keelfs clone d/old d/copy; keelfs bucket create . b; mkdir -p b/x/y").succeeds();
        assert_eq!(inner.names(), ["copy", "e", "old"]);
        assert_eq!(top.names(), ["b", "d"]);

        let mut in_bucket = Inside::new(store.at("b/x"));
        store.sh("keelfs bucket delete --force . b; keelfs snapshot create . second").succeeds();
        assert_eq!(in_bucket.names(), [""; 0]);
        assert_eq!(top.names(), ["d"]);
        assert_eq!(snapshots.names(), ["first", "second"]);

        store.sh("keelfs snapshot delete . second").succeeds();
        assert_eq!(snapshots.names(), ["first"]);
        store.sh("keelfs snapshot rollback . first").succeeds();
        assert_eq!(inner.names(), ["e", "old"]);
    });
}

#[test]
fn what_a_cache_evicts_leaves_the_listings_even_of_those_who_are_inside() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&["--cache", "4M", "--entry-depth", "2"]);
        store.sh("mkdir -p old/entry/lib new; echo >old/loose; echo >old/entry/lib/a").succeeds();
        let [mut above, mut inside] = ["old", "old/entry/lib"].map(|it| Inside::new(store.at(it)));
        assert_eq!([above.names().len(), inside.names().len()], [2, 1]);
        (0..24).for_each(|number| store.put(&format!("new/{number}"), noise(number, MIB / 4)));
        wait_until("both are empty", || above.names().is_empty() && inside.names().is_empty());
    });
}

#[test]
fn a_moved_folder_lists_its_new_parent() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        store.sh("mkdir -p a/x b/y c").succeeds();
        let assert_parent = |folder: &str, above: &str| {
            let mut listing = Dir::new(File::open(store.at(folder)).unwrap()).unwrap();
            let entries = Vec::from_iter(listing.by_ref().map(Result::unwrap));
            let dots = entries.iter().find(|it| it.file_name() == c"..").unwrap();
            assert_eq!(dots.ino(), store.at(above).metadata().unwrap().ino(), "{folder}");
        };
        assert_parent("a/x", "a");
        fs::rename(store.at("a/x"), store.at("c/x")).unwrap();
        assert_parent("c/x", "c");
        assert_parent("b/y", "b");
        let (here, exchange) = (rustix::fs::CWD, rustix::fs::RenameFlags::EXCHANGE);
        rustix::fs::renameat_with(here, store.at("c/x"), here, store.at("b/y"), exchange).unwrap();
        assert_parent("c/x", "c");
        assert_parent("b/y", "b");
    });
}

#[test]
fn a_listing_that_was_begun_before_a_change_lends_nothing_to_one_begun_after() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        store.sh("seq 60 | xargs mkfifo").succeeds();
        let [early, late] = [(); 2].map(|()| File::open(&store.mountpoint).unwrap());
        let seen = [read_some(&early), read_some(&early), read_some(&early)].concat();
        let removed = &seen[seen.len() - 2];
        fs::remove_file(store.at(removed)).unwrap();
        let start = read_some(&late);
        read_rest(&early);
        let all = [start, read_rest(&late)].concat();
        assert!(all.len() == 61 && !all.contains(removed), "{removed} was removed: {all:?}");
    });
}

#[test]
fn a_listing_ends_while_its_reader_renames_each_name_and_lists_the_folder_anew() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        store.sh("seq 300 | xargs mkfifo").succeeds();
        let (folder, mut renamed) = (File::open(&store.mountpoint).unwrap(), 0);
        let pieces = std::iter::repeat_with(|| read_some(&folder)).take_while(|it| !it.is_empty());
        for name in pieces.flatten().filter(|name| !name.starts_with('.')) {
            assert!(!name.starts_with("new-"), "the listing goes on into the new names");
            fs::rename(store.at(&name), store.at(format!("new-{name}"))).unwrap();
            renamed += 1;
            assert_eq!(names(&store.mountpoint).len(), 300);
        }
        assert_eq!(renamed, 300);
    });
}

#[test]
fn a_whole_file_is_listed_from_its_close_on_while_others_list_its_folder() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&["--whole-files", "--durability", "async"]);
        let is_over = AtomicBool::new(false);
        let write_all = || {
            let mut inside = Inside::new(&store.mountpoint);
            // An empty file is published only by its release, which `close` does not wait for.
            for (number, bytes) in ["", "bytes"].repeat(150).into_iter().enumerate() {
                let file = store.begin(&number.to_string(), bytes);
                assert_eq!(inside.names().len(), usize::from(number > 0), "{number} is hidden");
                close(file).unwrap();
                assert!(inside.names().contains(&number.to_string()), "{number} is closed");
                if let Some(last) = number.checked_sub(1) {
                    fs::remove_file(store.at(last.to_string())).unwrap();
                }
            }
        };
        std::thread::scope(|scope| {
            for _ in 0..3 {
                scope.spawn(|| {
                    while !is_over.load(Relaxed) {
                        names(&store.mountpoint);
                    }
                });
            }
            let written = scope.spawn(write_all).join();
            is_over.store(true, Relaxed);
            written.unwrap();
        });
    });
}

/// A 32-bit program that was built without large files gets EOVERFLOW for a greater one.
#[test]
fn offsets_fit_in_31_bits() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        let _open = store.begin("new", "bytes");
        store.sh("seq 300 | xargs mkfifo").succeeds();
        let listing = Dir::new(File::open(&store.mountpoint).unwrap()).unwrap();
        let small = listing.filter(|it| i32::try_from(it.as_ref().unwrap().offset()).is_ok());
        assert_eq!(small.count(), 303);
    });
}

/// A line takes 32 bytes of the kernel's copy, so one of these sizes fills its last page.
#[test]
fn a_listing_goes_on_from_a_removed_name_whatever_the_size_of_the_kernels_copy() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        for count in 252..=257 {
            store.sh(&format!("mkdir {count}; cd {count}; seq {count} | xargs mkfifo")).succeeds();
            let path = store.at(count.to_string());
            let folder = File::open(&path).unwrap();
            let start = read_some(&folder);
            fs::remove_file(path.join(start.last().unwrap())).unwrap();
            assert_eq!(names(&path).len(), count - 1);
            assert_eq!(start.len() + read_rest(&folder).len(), count + 2);
        }
    });
}
