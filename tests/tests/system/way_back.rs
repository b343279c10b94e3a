//! From a damaged store back to a sound one: check, repair, salvage, quarantine and scrub.

use std::fs;
use std::path::PathBuf;

use keelfs_tests::{
    KIB, MIB, Run, TestStore, errno, files_under, fingerprint, flip, folder, locate, mounts, need,
    noise, sh,
};
use nix::errno::Errno;

/// Flips a bit in the stored copy of `bytes[at..]`, and returns the data file.
fn rot(store: &TestStore, bytes: &[u8], at: usize) -> PathBuf {
    let (file, offset) = locate(store.path.join("data"), &bytes[at..]).unwrap();
    flip(&file, offset);
    file
}

/// An unmounted store in which `folder/victim` has one bad block, at 400 KiB, and `sound` has none.
fn store_with_rot() -> (TestStore, Vec<u8>) {
    let mut store = TestStore::mounted(&[]);
    let bytes = noise(1, 2 * MIB);
    fs::create_dir(store.at("folder")).unwrap();
    store.put("folder/victim", &bytes);
    store.put("sound", "sound");
    store.unmount();
    store.on_store(&["check"]).succeeds();
    rot(&store, &bytes, 400 * KIB);
    (store, bytes)
}

#[test]
fn check_names_the_damaged_file_and_changes_nothing() {
    need(&[]).run(|| {
        let (store, _) = store_with_rot();
        let before = fingerprint(&store.path);
        store.on_store(&["check"]).fails().says("folder/victim");
        assert_eq!(fingerprint(&store.path), before);
    });
}

#[test]
fn repair_names_the_file_it_drops_and_leaves_a_sound_store() {
    need(&[]).run(|| {
        let (mut store, _) = store_with_rot();
        store.on_store(&["check", "--repair"]).outcome().says("folder/victim");
        store.on_store(&["check"]).succeeds();
        store.mount();
        store.lacks("folder/victim");
        store.holds("sound", "sound");
        assert!(store.figure("quarantine_bytes") >= 2 * MIB as u64);
    });
}

#[test]
fn a_read_only_mount_hides_the_damaged_file_and_changes_nothing() {
    need(&[]).run(|| {
        let (mut store, _) = store_with_rot();
        let before = fingerprint(&store.path);
        store.flags = vec!["--read-only".into()];
        store.mount().says("folder/victim");
        store.lacks("folder/victim");
        store.holds("sound", "sound");
        store.unmount();
        assert_eq!(fingerprint(&store.path), before);
    });
}

#[test]
fn salvage_copies_out_the_good_blocks_and_lists_the_bad_range() {
    need(&[]).run(|| {
        let (mut store, bytes) = store_with_rot();
        store.mount().says("folder/victim");
        store.on_mount(&["vacuum"]).succeeds();
        store.unmount();
        let target = folder("salvaged");
        let report = store.on_store(&["salvage"]).arg(&target).outcome();
        report.says("folder/victim").says(&(400 * KIB).to_string());
        let salvaged = fs::read(target.join("folder/victim")).unwrap();
        assert!(salvaged[..400 * KIB] == bytes[..400 * KIB]);
        assert!(salvaged[404 * KIB..] == bytes[404 * KIB..]);
    });
}

#[test]
fn the_quarantine_shows_in_status_and_one_command_empties_it() {
    need(&[]).run(|| {
        let (mut store, bytes) = store_with_rot();
        store.mount();
        assert!(store.figure("quarantine_bytes") >= 2 * MIB as u64);
        store.on_mount(&["quarantine", "empty"]).succeeds();
        assert_eq!(store.figure("quarantine_bytes"), 0);
        store.on_mount(&["vacuum"]).succeeds();
        assert_eq!(locate(&store.path, &bytes), None);
        store.crash();
        store.holds("sound", "sound");
    });
}

#[test]
fn the_quarantine_of_an_unmounted_store_can_be_emptied() {
    need(&[]).run(|| {
        let (mut store, _) = store_with_rot();
        store.mount();
        store.unmount();
        assert!(store.disk_use("quarantine") > 0);
        store.on_store(&["quarantine", "empty"]).succeeds();
        assert_eq!(store.disk_use("quarantine"), 0);
        store.on_store(&["check"]).succeeds();
    });
}

#[test]
fn scrub_finds_rot_that_came_after_the_mount_and_reads_give_eio() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        let bytes = noise(1, 2 * MIB);
        store.put("victim", &bytes);
        store.put("sound", "sound");
        // A new mount, so that the kernel has none of the file's pages.
        store.remount();
        store.on_mount(&["scrub"]).succeeds();
        rot(&store, &bytes, 400 * KIB);
        store.on_mount(&["scrub"]).fails().says("victim");
        assert_eq!(errno(fs::read(store.at("victim"))), Errno::EIO);
        store.holds("sound", "sound");
        store.put("victim", "written anew");
        store.on_mount(&["scrub"]).succeeds();
    });
}

#[test]
fn damage_to_a_small_file_costs_none_of_its_neighbours_in_the_pack() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&["--durability", "async"]);
        let bytes = |number: u64| noise(number, 100 + 250 * number as usize);
        for number in 0..40 {
            store.put(&format!("file{number}"), bytes(number));
        }
        store.unmount();
        // One file of a single block, and one of several.
        let packs = [3, 30].map(|number| rot(&store, &bytes(number), 50));
        assert_eq!(packs[0], locate(store.path.join("data"), &bytes(4)).unwrap().0);
        store.mount().says("file3").says("file30");
        store.on_mount(&["vacuum"]).succeeds();
        store.crash();
        for number in 0..40 {
            match number {
                3 | 30 => store.lacks(&format!("file{number}")),
                _ => store.holds(&format!("file{number}"), bytes(number)),
            }
        }
    });
}

#[test]
fn rot_in_the_log_refuses_the_mount_and_repair_keeps_all_before_it() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        for name in ["before-the-rot", "at-the-rot", "after-the-rot"] {
            store.put(name, name);
        }
        store.kill();
        let (segment, offset) = locate(store.path.join("wal"), b"at-the-rot").unwrap();
        flip(segment, offset);

        let damaged = fingerprint(&store.path);
        store.mount_command().fails().says("keelfs check");
        store.on_store(&["check"]).fails().says("--repair");
        assert_eq!(fingerprint(&store.path), damaged);

        store.on_store(&["check", "--repair"]).outcome().says("lost");
        assert!(locate(store.path.join("quarantine"), b"after-the-rot").is_some());
        store.on_store(&["check"]).succeeds();
        store.mount();
        store.holds("before-the-rot", "before-the-rot");
        store.lacks("at-the-rot");
        store.put("later", "later");
        store.crash();
        store.holds("later", "later");
    });
}

#[test]
fn a_rotten_checkpoint_gives_way_to_the_one_before_it() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        for name in ["in-both-checkpoints", "only-in-the-newest"] {
            store.put(name, name);
            store.on_mount(&["vacuum"]).succeeds();
        }
        store.kill();
        let (newest, offset) =
            locate(store.path.join("checkpoints"), b"only-in-the-newest").unwrap();
        flip(newest, offset);
        store.on_store(&["check"]).fails().says("checkpoint");
        store.mount();
        assert!(store.daemon_log().contains("checkpoint"), "{}", store.daemon_log());
        for name in ["in-both-checkpoints", "only-in-the-newest"] {
            store.holds(name, name);
        }
    });
}

#[test]
fn a_half_copied_store_is_refused_and_mounts_whole_once_the_copy_is_finished() {
    need(&[]).run(|| {
        let mut original = TestStore::mounted(&["--durability", "async"]);
        let bytes = |number: u64| noise(number, MIB + 1);
        for number in 0..110 {
            original.put(&number.to_string(), bytes(number));
        }
        original.unmount();
        let mut copy = TestStore::new(&[]);
        let finish =
            || sh(r#"cp -an "$1/." "$2" || :"#).arg(&original.path).arg(&copy.path).outcome();
        let refused = || {
            let before = fingerprint(&copy.path);
            copy.mount_command().fails();
            assert_eq!(mounts(&copy.mountpoint), [""; 0]);
            assert_eq!(fingerprint(&copy.path), before);
        };

        finish();
        let data = files_under(copy.path.join("data"));
        for file in data.iter().filter(|file| !file.ends_with("id")).skip(5) {
            fs::remove_file(file).unwrap();
        }
        refused();
        fs::remove_dir_all(copy.path.join("data")).unwrap();
        refused();
        finish();
        fs::remove_dir_all(copy.path.join("wal")).unwrap();
        refused();

        finish();
        copy.mount();
        for number in 0..110 {
            copy.holds(&number.to_string(), bytes(number));
        }
    });
}

#[test]
fn the_data_of_another_store_is_refused_and_nothing_is_dropped() {
    need(&[]).run(|| {
        let [mut ours, theirs] = ["ours", "theirs"].map(|text| {
            let mut store = TestStore::mounted(&[]);
            store.put("file", text);
            store.unmount();
            store
        });
        let swap = r#"mv "$1/data" spare; mv "$2/data" "$1"; mv spare "$2/data""#;
        sh(swap).arg(&ours.path).arg(&theirs.path).succeeds();
        ours.mount_command().fails().says("data");
        sh(swap).arg(&ours.path).arg(&theirs.path).succeeds();
        ours.mount();
        ours.holds("file", "ours");
    });
}
