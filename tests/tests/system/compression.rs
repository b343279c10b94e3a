//! `--compress zstd`.

use std::fs;

use keelfs_tests::{
    KIB, MIB, Run, TestStore, errno, files_under, flip, folder, need, noise, prose, wait_until,
};
use nix::errno::Errno;

fn contents() -> impl Iterator<Item = (String, Vec<u8>)> {
    let small = (0..300).map(|seed| (format!("small{seed}"), prose(seed, 100 * seed as usize)));
    small.chain([("large".into(), prose(1, 20 * MIB + 7)), ("noise".into(), noise(1, MIB))])
}

fn size_of(folder: impl AsRef<std::path::Path>) -> u64 {
    files_under(folder).iter().map(|path| path.metadata().unwrap().len()).sum()
}

#[test]
fn the_disk_and_the_replica_shrink_behind_the_close_with_encryption_too() {
    need(&[]).run(|| {
        fs::write("key", [7; 32]).unwrap();
        for key in [&[][..], &["--key-file", "key"]] {
            let replica = folder("replica");
            let url = format!("file://{}", replica.display());
            let mut store =
                TestStore::mounted(&[key, &["--compress=zstd", "--replica", &url]].concat());
            contents().for_each(|(name, bytes)| store.put(&name, bytes));
            wait_until("it is compressed unasked", || {
                store.figure("saved_bytes") > 10 * MIB as u64
            });
            store.flags.truncate(key.len());
            store.remount();
            store.on_mount(&["status"]).succeeds().says("zstd, saves");
            store.on_mount(&["vacuum"]).succeeds();
            store.on_mount(&["scrub"]).succeeds();
            store.crash();
            contents().for_each(|(name, bytes)| store.holds(&name, bytes));
            store.unmount();
            assert!(store.disk_use("data").max(size_of(&replica)) < 14 * MIB as u64);

            let mut restored = TestStore::new(key);
            restored.on_store(&[&["restore"], key, &[&url]].concat()).succeeds();
            restored.mount();
            contents().for_each(|(name, bytes)| restored.holds(&name, bytes));
        }
    });
}

#[test]
fn old_data_is_compressed_by_vacuum_and_stays_readable_once_that_is_off() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        contents().for_each(|(name, bytes)| store.put(&name, bytes));
        store.sh("keelfs snapshot create . s; rm large").succeeds();
        store.flags = vec!["--compress=zstd".into()];
        store.remount();
        assert_eq!(store.figure("saved_bytes"), 0);
        store.on_mount(&["vacuum"]).succeeds();
        assert!(
            store.figure("saved_bytes") > 12 * MIB as u64
                && store.figure("dead_bytes") < MIB as u64
        );
        store.flags = vec!["--compress=off".into()];
        store.remount();
        assert!(store.status()["compress"].is_null());
        contents().for_each(|(name, bytes)| store.holds(&format!(".snapshots/s/{name}"), bytes));
    });
}

#[test]
fn rot_costs_one_frame_or_is_mended_from_a_copy_with_other_bytes() {
    need(&[]).run(|| {
        let (url, bytes) = (format!("file://{}", folder("replica").display()), prose(1, MIB));
        for flags in [["--on-damage=keep"], [&*format!("--replica={url}")]] {
            let mut store = TestStore::mounted(&flags);
            store.put("file", &bytes);
            store.flags.push("--compress=zstd".into());
            store.remount();
            store.on_mount(&["vacuum"]).succeeds();
            store.unmount();
            let files = files_under(store.path.join("data"));
            flip(files.iter().max_by_key(|path| path.metadata().unwrap().len()).unwrap(), 1000);
            if store.mount().text().contains("mended 1 damaged blob") {
                assert!(flags[0].contains("replica"));
                store.holds("file", &bytes);
                continue;
            }
            assert!(flags[0].contains("keep"));
            assert_eq!(errno(fs::read(store.at("file"))), Errno::EIO);
            store.sh("dd if=file of=../rest iflag=direct bs=64K skip=1").succeeds();
            assert!(fs::read("rest").unwrap() == bytes[64 * KIB..]);
        }
    });
}
