//! What a mount does with a damaged file, and how loudly.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use keelfs_tests::{
    Format, Image, KIB, MIB, Need, Run, TestStore, close, errno, fingerprint, folder, locate, need,
    noise, python,
};
use nix::errno::Errno;

const BAD: usize = MIB + 40 * KIB;

/// An unmounted store whose file `db`, also in a snapshot, has one flipped bit at `BAD`.
fn rotted() -> (TestStore, Vec<u8>) {
    let (mut store, bytes) = (TestStore::mounted(&[]), noise(1, 3 * MIB));
    store.put("db", &bytes);
    store.put("sound", "sound");
    store.on_mount(&["snapshot", "create"]).arg("old").succeeds();
    store.unmount();
    store.rot(&bytes[BAD..]);
    (store, bytes)
}

fn with_flags<'a>(store: &'a mut TestStore, flags: &[&str]) -> &'a mut TestStore {
    store.flags = flags.iter().map(|&flag| flag.into()).collect();
    store
}

#[test]
fn a_dropped_file_is_told_of_everywhere_until_the_quarantine_is_emptied() {
    need(&[]).run(|| {
        let (mut store, _) = rotted();
        store.mount().says("dropped 2 damaged files");
        assert_eq!(store.metric("checksum_failures_total"), 1.0);
        let warning = "the quarantine holds 2 damaged files";
        store.remount().says(warning);
        store.on_mount(&["status"]).succeeds().says(warning);
        assert_eq!(store.figure("quarantined_damaged_files"), 2);
        assert_eq!(store.metric("quarantined_damaged_files"), 2.0);
        assert_eq!(store.metric("quarantine_bytes"), store.figure("quarantine_bytes") as f64);
        let scrub = store.on_mount(&["scrub"]).fails();
        assert_eq!(scrub.says("db: it was dropped").says(warning).status.code(), Some(3));
        store.unmount();
        store.on_store(&["status"]).succeeds().says(warning);

        store.mount();
        store.on_mount(&["quarantine", "empty"]).succeeds();
        store.on_mount(&["scrub"]).succeeds();
        assert_eq!(
            store.metric("quarantined_damaged_files") + store.metric("quarantine_bytes"),
            0.0
        );
        assert_eq!(store.remount().text(), "");
    });
}

#[test]
fn a_kept_file_gives_eio_only_for_its_bad_block_and_an_overwrite_heals_it() {
    need(&[]).run(|| {
        let (mut store, bytes) = rotted();
        with_flags(&mut store, &["--on-damage", "keep"]).mount().says("kept 2 damaged files");
        with_flags(&mut store, &[]).remount().says("db is damaged");
        assert_eq!(
            (store.status()["on_damage"].as_str(), store.metric("damaged_files")),
            (Some("keep"), 2.0)
        );
        for name in ["db", ".snapshots/old/db"] {
            let (file, mut block) = (File::open(store.at(name)).unwrap(), [0; 4 * KIB]);
            for offset in (0..bytes.len()).step_by(block.len()) {
                match file.read_exact_at(&mut block, offset as u64) {
                    failed if offset == BAD => assert_eq!(errno(failed), Errno::EIO),
                    read => {
                        assert!(read.is_ok() && block == bytes[offset..][..block.len()], "{offset}")
                    }
                }
            }
        }
        store.on_mount(&["vacuum"]).succeeds();
        store.unmount();
        assert_eq!(
            store.on_store(&["check", "--repair"]).fails().says("repair leaves").status.code(),
            Some(3)
        );

        store.mount();
        let file = store.edit("db");
        file.write_all_at(&bytes[BAD..][..4 * KIB], BAD as u64).unwrap();
        close(file).unwrap();
        store.on_mount(&["scrub"]).fails().says(".snapshots/old/db").says("found 1 damaged file");
        store.on_mount(&["snapshot", "delete"]).arg("old").succeeds();
        store.on_mount(&["scrub"]).succeeds();
        assert_eq!(store.figure("damaged_files"), 0);
        assert_eq!(with_flags(&mut store, &["--on-damage", "off"]).remount().text(), "");
        store.holds("db", &bytes);
        assert_eq!(store.status()["on_damage"], "drop");
    });
}

#[test]
fn a_kept_file_whose_data_file_is_missing_or_short_can_be_replaced() {
    need(&[]).run(|| {
        for is_missing in [true, false] {
            let (mut store, bytes) = rotted();
            let (data_file, _) = locate(store.path.join("data"), &bytes).unwrap();
            match is_missing {
                true => fs::remove_file(&data_file).unwrap(),
                false => {
                    File::options().write(true).open(&data_file).unwrap().set_len(100).unwrap()
                }
            }
            with_flags(&mut store, &["--on-damage", "keep", "--whole-files"]).mount();
            let reader = File::open(store.at("db")).unwrap();
            assert_eq!(errno(reader.read_at(&mut [0], 0)), Errno::EIO);
            store.put("db", "restored");
            assert_eq!(errno(reader.read_at(&mut [0], 0)), Errno::EIO);
            drop(reader);
            store.on_mount(&["vacuum"]).succeeds();
            store.on_mount(&["snapshot", "delete"]).arg("old").succeeds();
            store.on_mount(&["vacuum"]).succeeds();
            assert_eq!(store.crash().text(), "");
            store.holds("db", "restored");
            store.unmount();
            store.on_store(&["check"]).succeeds();
        }
    });
}

#[test]
fn refuse_is_remembered_and_changes_nothing() {
    need(&[]).run(|| {
        let (mut store, bytes) = (TestStore::mounted(&["--on-damage", "refuse"]), noise(1, MIB));
        store.put("db", &bytes);
        store.unmount();
        store.rot(&bytes);
        let before = fingerprint(&store.path);
        let refusal = with_flags(&mut store, &[]).mount_command().fails();
        assert_eq!(refusal.says("db is damaged").says("--on-damage keep").status.code(), Some(3));
        with_flags(&mut store, &["--read-only", "--on-damage", "keep"]).mount();
        assert_eq!(store.at("db").metadata().unwrap().len(), MIB as u64);
        store.unmount();
        assert_eq!(fingerprint(&store.path), before);
        with_flags(&mut store, &["--on-damage", "drop"]).mount().says("dropped 1 damaged file");
    });
}

#[test]
fn a_cache_drops_whatever_the_store_says() {
    need(&[]).run(|| {
        let refused = TestStore::new(&["--cache", "8M", "--on-damage", "keep"]);
        refused.mount_command().fails().says("a cache always drops");
        assert!(!refused.path.exists());
        let (mut store, bytes) = (TestStore::mounted(&["--on-damage", "refuse"]), noise(1, 10_000));
        store
            .on_mount(&["bucket", "create"])
            .args(["cache", "--policy", "cache", "--size", "8M"])
            .succeeds();
        store.put("cache/hit", &bytes);
        store.unmount();
        store.rot(&bytes);
        store.mount();
        store.lacks("cache/hit");
    });
}

#[test]
fn rot_in_bytes_that_have_been_overwritten_harms_no_file() {
    need(&[]).run(|| {
        let (mut store, mut bytes) = (TestStore::mounted(&[]), noise(1, MIB));
        store.put("file", &bytes);
        let (file, old) = (store.edit("file"), bytes[8 * KIB..][..4 * KIB].to_vec());
        bytes[8 * KIB..][..4 * KIB].fill(7);
        file.write_all_at(&[7; 4 * KIB], 8 * KIB as u64).unwrap();
        close(file).unwrap();
        store.unmount();
        let (data_file, start) = locate(store.path.join("data"), &bytes).unwrap();
        let crc_of_old = start + (MIB + 2 * 4) as u64;
        for offset in [locate(store.path.join("data"), &old).unwrap().1, crc_of_old] {
            keelfs_tests::flip(&data_file, offset);
            store.on_store(&["check"]).succeeds().says("no file uses any more");
            assert_eq!(store.mount().text(), "");
            store.holds("file", &bytes);
            store.on_mount(&["scrub"]).succeeds();
            store.unmount();
            keelfs_tests::flip(&data_file, offset);
        }
    });
}

#[test]
fn a_blob_with_rot_in_it_does_not_keep_its_data_file() {
    need(&[]).run(|| {
        for kept_bytes in [2 * MIB, MIB + 100 * KIB] {
            let (mut store, bytes) =
                (TestStore::mounted(&["--on-damage", "keep"]), noise(1, 40 * MIB));
            store.put("file", &bytes);
            store.unmount();
            store.rot(&bytes[BAD..]);
            store.mount();
            store.sh(&format!("truncate -s {kept_bytes} file")).succeeds();
            store.on_mount(&["vacuum"]).succeeds();
            assert!(store.figure("dead_bytes") < 2 * MIB as u64, "{}", store.status());
            store.remount().says("kept 1 damaged file");
            let (file, mut start) = (File::open(store.at("file")).unwrap(), vec![0; BAD]);
            file.read_exact_at(&mut start, 0).unwrap();
            assert!(
                start == bytes[..BAD] && errno(file.read_at(&mut [0], BAD as u64)) == Errno::EIO
            );
        }
    });
}

#[test]
fn rot_beneath_the_hosts_page_cache_is_found() {
    need(&[Need::Loop(Format::Ext4)]).run(|| {
        let (disk, bytes) = (Image::new(Format::Ext4, 64), noise(1, 100 * KIB));
        let mut store = TestStore::at_path(disk.root().join("store"), &[]);
        store.mount();
        store.put("file", &bytes);
        store.remount();
        store.holds("file", &bytes);
        let image = disk.root().with_extension("img");
        let offset = memchr::memmem::find(&fs::read(&image).unwrap(), &bytes[8 * KIB..][..32]);
        keelfs_tests::flip(image, offset.unwrap() as u64);
        store.on_mount(&["scrub"]).fails().says("file: its data fails");
    });
}

#[test]
fn a_kept_sqlite_database_serves_the_rows_that_are_sound() {
    need(&[Need::Python("sqlite3")]).run(|| {
        let mut store = TestStore::mounted(&["--on-damage", "keep"]);
        let sql = |store: &TestStore, statement: &str| {
            let script = "import sqlite3, sys; db = sqlite3.connect('db'); print(db.execute(sys.argv[1]).fetchall()); db.commit()";
            python(script).arg(statement).current_dir(&store.mountpoint).outcome()
        };
        sql(&store, "create table t as select 1 as id, 'the first row' as text");
        sql(&store, "create table u as select 'the row that is going to rot, in its own page' as text");
        store.unmount();
        store.rot(b"the row that is going to rot, in its own page");
        store.mount().says("db is damaged");
        sql(&store, "select text from t").says("the first row");
        assert!(!sql(&store, "select text from u").status.success());
    });
}

#[test]
fn the_metrics_have_free_space_each_bucket_and_the_age_of_a_scrub_that_outlasts_the_mount() {
    need(&[Need::Tool("promtool")]).run(|| {
        let mut store = TestStore::mounted(&[]);
        for name in ["models", "odd \"\\\n"] {
            store.on_mount(&["bucket", "create"]).args([name, "--size", "8M"]).succeeds();
        }
        store.put("models/m", noise(1, MIB));
        assert_eq!(store.metric(r#"bucket_used_bytes{bucket="models"}"#), MIB as f64);
        assert_eq!(store.metric(r#"bucket_size_bytes{bucket="models"}"#), 8.0 * MIB as f64);
        assert!(store.metric("free_bytes") > MIB as f64);
        let text = folder("metrics").join("text");
        fs::write(&text, store.on_mount(&["metrics"]).succeeds().stdout).unwrap();
        keelfs_tests::sh(r#"promtool check metrics <"$1""#).arg(&text).succeeds();

        keelfs_tests::wait_until("the store is old", || {
            store.metric("last_scrub_age_seconds") >= 3.0
        });
        let since_made = store.metric("last_scrub_age_seconds");
        store.on_mount(&["scrub"]).succeeds();
        let scrub = store.status()["last_scrub"].clone();
        store.crash();
        assert!(scrub["time"].is_string() && store.status()["last_scrub"] == scrub);
        assert!(
            store.metric("last_scrub_age_seconds")
                < since_made + store.status()["uptime_seconds"].as_f64().unwrap()
        );
    });
}
