//! What a new mount finds after `kill -9` of the daemon, with no clean-up by hand.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use keelfs_tests::{KIB, MIB, Run, TestStore, close, errno, flip, locate, need, noise, wait_until};
use nix::errno::Errno;

/// One block, several blocks of a pack, a data file of its own, and several blobs.
const SIZES: [usize; 5] = [1, 4 * KIB, 100 * KIB + 1, MIB + 7, 9 * MIB + 3];

#[test]
fn a_closed_file_is_served() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        for (done, size) in SIZES.into_iter().enumerate() {
            store.put(&size.to_string(), noise(size as u64, size));
            store.crash();
            for &size in &SIZES[..=done] {
                store.holds(&size.to_string(), noise(size as u64, size));
            }
        }
        store.unmount();
        store.on_store(&["check"]).succeeds();
    });
}

#[test]
fn a_half_written_file_is_absent() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        let _open = SIZES.map(|size| store.begin(&size.to_string(), noise(1, size)));
        store.barrier();
        store.crash();
        for size in SIZES {
            store.lacks(&size.to_string());
        }
        assert_eq!(store.figure("objects"), 1, "only the barrier was published");
    });
}

#[test]
fn a_half_overwritten_file_is_its_old_self_with_its_old_time() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        let modified = |path: &Path| path.metadata().unwrap().modified().unwrap();
        let mut before = Vec::new();
        let mut open = Vec::new();
        for size in SIZES {
            let [rewritten, patched] = ["rewritten", "patched"].map(|how| format!("{how}{size}"));
            for name in [&rewritten, &patched] {
                store.put(name, noise(1, size));
                before.push((name.clone(), size, modified(&store.at(name))));
            }
            open.push(store.begin(&rewritten, noise(2, size / 2)));
            let file = store.edit(&patched);
            file.write_all_at(&noise(3, size), size as u64 / 2).unwrap();
            open.push(file);
        }
        store.barrier();
        store.crash();
        for (name, size, time) in before {
            store.holds(&name, noise(1, size));
            assert_eq!(modified(&store.at(&name)), time, "{name}");
        }
    });
}

#[test]
fn an_unlinked_file_stays_gone_even_if_it_was_still_open() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        store.put("closed", "closed");
        store.put("open", noise(1, 2 * MIB));
        let mut open = store.edit("open");
        fs::remove_file(store.at("closed")).unwrap();
        fs::remove_file(store.at("open")).unwrap();
        open.write_all(b"nameless").unwrap();
        open.sync_all().unwrap();
        store.barrier();
        store.crash();
        store.lacks("closed");
        store.lacks("open");
        assert_eq!(store.figure("objects"), 1, "only the barrier is left");
    });
}

#[test]
fn a_removed_folder_stays_gone_even_if_it_was_still_open() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        fs::create_dir(store.at("folder")).unwrap();
        let _open = File::open(store.at("folder")).unwrap();
        fs::remove_dir(store.at("folder")).unwrap();
        store.barrier();
        store.crash();
        store.lacks("folder");
    });
}

#[test]
fn names_and_attributes_survive() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        let time = UNIX_EPOCH + Duration::new(1_234_567_890, 123_456_789);
        fs::create_dir_all(store.at("a/b")).unwrap();
        store.put("a/first", "bytes");
        fs::rename(store.at("a/first"), store.at("a/b/second")).unwrap();
        fs::hard_link(store.at("a/b/second"), store.at("hard")).unwrap();
        symlink("a/b/second", store.at("soft")).unwrap();
        fs::set_permissions(store.at("hard"), PermissionsExt::from_mode(0o640)).unwrap();
        File::open(store.at("hard")).unwrap().set_modified(time).unwrap();
        let inode = store.at("hard").metadata().unwrap().ino();
        store.barrier();
        store.crash();
        store.lacks("a/first");
        store.holds("soft", "bytes");
        let found = store.at("a/b/second").metadata().unwrap();
        assert_eq!((found.ino(), found.nlink(), found.mode() & 0o7777), (inode, 2, 0o640));
        assert_eq!(found.modified().unwrap(), time);
    });
}

/// Harms the data file of a large object while no daemon runs, given the object's place in it.
fn a_harmed_file_is_dropped_and_logged(flags: &[&str], harm: fn(&Path, u64)) {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(flags);
        fs::create_dir(store.at("folder")).unwrap();
        store.put("folder/victim", noise(1, 2 * MIB));
        fs::hard_link(store.at("folder/victim"), store.at("alias")).unwrap();
        store.put("bystander", noise(2, 2 * MIB));
        store.kill();
        let (file, offset) = locate(store.path.join("data"), &noise(1, 2 * MIB)).unwrap();
        harm(&file, offset);

        let terminal = store.mount().text();
        for report in [terminal, store.daemon_log()] {
            assert!(report.contains("folder/victim") || report.contains("alias"), "{report}");
        }
        for _ in ["as recovered", "as logged"] {
            store.lacks("folder/victim");
            store.lacks("alias");
            store.holds("bystander", noise(2, 2 * MIB));
            let terminal = store.crash().text();
            assert!(!terminal.contains("victim") && !terminal.contains("alias"), "{terminal}");
        }
    });
}

fn shorten(file: &Path, offset: u64) {
    File::options().write(true).open(file).unwrap().set_len(offset + MIB as u64).unwrap();
}

#[test]
fn a_file_with_a_flipped_bit_is_dropped_and_logged() {
    a_harmed_file_is_dropped_and_logged(&[], |file, offset| flip(file, offset + 70_000));
}

#[test]
fn a_file_with_shortened_data_is_dropped_and_logged() {
    a_harmed_file_is_dropped_and_logged(&[], shorten);
}

#[test]
fn a_file_with_deleted_data_is_dropped_and_logged() {
    a_harmed_file_is_dropped_and_logged(&[], |file, _| fs::remove_file(file).unwrap());
}

#[test]
fn verify_read_still_checks_lengths_at_mount() {
    a_harmed_file_is_dropped_and_logged(&["--verify", "read"], shorten);
}

#[test]
fn verify_read_gives_eio_for_a_flipped_bit() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&["--verify", "read"]);
        store.put("victim", noise(1, 2 * MIB));
        store.kill();
        let (file, offset) = locate(store.path.join("data"), &noise(1, 2 * MIB)).unwrap();
        flip(file, offset + 70_000);
        store.mount();
        assert_eq!(errno(fs::read(store.at("victim"))), Errno::EIO);
        wait_until("the log names the file", || store.daemon_log().contains("victim"));
    });
}

#[test]
fn orphans_are_collected() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&["--memory", "16M"]);
        let data = store.path.join("data");
        let orphan = noise(1, 48 * MIB);
        store.put("kept", noise(2, 2 * MIB));
        let open = store.begin("unfinished", &orphan);
        wait_until("the draft has reached the disk", || locate(&data, &orphan).is_some());
        store.crash();
        assert!(close(open).is_err(), "a close on the dead mount must not claim success");
        wait_until("the orphan is collected", || locate(&data, &orphan).is_none());
        store.holds("kept", noise(2, 2 * MIB));
    });
}

#[test]
fn the_space_of_deleted_files_comes_back_unasked() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        let bytes = noise(1, 8 * MIB);
        store.put("large", &bytes);
        assert!(locate(store.path.join("data"), &bytes).is_some());
        fs::remove_file(store.at("large")).unwrap();
        wait_until("the data is collected", || locate(store.path.join("data"), &bytes).is_none());
    });
}
