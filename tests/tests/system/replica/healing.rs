//! Damage on either side is mended from the other.

use std::fs;
use std::path::PathBuf;

use keelfs_tests::{
    KIB, MIB, Provider, Run, TestStore, errno, files_under, fingerprint, flip, locate, need, noise,
    wait_until,
};
use nix::errno::Errno;

use super::{MINIO, Site, ship};

fn contents() -> [(&'static str, Vec<u8>); 2] {
    [("small", noise(1, 10 * KIB)), ("large", noise(2, 5 * MIB))]
}

/// An unmounted store, whose file `small` has rotted and whose file `large` has lost its data file.
fn damaged(site: &Site) -> TestStore {
    let mut store = site.owner(&[]);
    contents().iter().for_each(|(name, bytes)| store.put(name, bytes));
    store.unmount();
    harm(&store);
    store
}

fn harm(store: &TestStore) {
    store.rot(&contents()[0].1);
    fs::remove_file(locate(store.path.join("data"), &contents()[1].1).unwrap().0).unwrap();
}

#[track_caller]
fn assert_whole(store: &TestStore) {
    contents().iter().for_each(|(name, bytes)| store.holds(name, bytes));
}

/// The store needs the replica no more.
#[track_caller]
fn assert_mended(mut store: TestStore) {
    store.flags = vec!["--replica=off".into()];
    store.remount();
    assert_whole(&store);
    assert_eq!(store.metric("checksum_failures_total"), 0.0);
}

#[test]
fn a_mount_mends_rot_and_a_missing_data_file() {
    need(&[MINIO]).run(|| {
        let site = Site::on(Provider::Minio);
        let mut store = damaged(&site);
        store.mount().says("mended 6 damaged blobs");
        assert_eq!(
            (store.figure("mended_blobs"), store.figure("quarantined_damaged_files")),
            (6, 0)
        );
        assert_mended(store);
    });
}

#[test]
fn so_does_a_read_whose_reader_sees_no_error_and_a_scrub() {
    need(&[]).run(|| {
        for by_scrub in [false, true] {
            let site = Site::in_folder();
            let mut store = site.owner(&["--verify", "read"]);
            contents().iter().for_each(|(name, bytes)| store.put(name, bytes));
            store.remount();
            harm(&store);
            match by_scrub {
                true => _ = store.on_mount(&["scrub"]).succeeds().says("Mended 6 damaged blobs"),
                false => assert_whole(&store),
            }
            assert_eq!(
                (store.metric("mended_blobs_total"), store.figure("damaged_files")),
                (6.0, 0)
            );
            assert_mended(store);
        }
    });
}

#[test]
fn so_does_a_repair_even_of_a_store_with_no_data_folder() {
    need(&[]).run(|| {
        let site = Site::in_folder();
        let mut store = damaged(&site);
        let before = fingerprint(&store.path);
        store.on_store(&["check"]).fails().says("repair fetches that from the replica");
        assert_eq!(fingerprint(&store.path), before);
        for _ in 0..2 {
            store.on_store(&["check", "--repair"]).succeeds();
            store.on_store(&["check"]).succeeds();
            fs::rename(store.path.join("data"), keelfs_tests::folder("lost").join("data")).unwrap();
        }
        store.on_store(&["check", "--repair"]).succeeds();
        store.mount();
        assert_mended(store);
    });
}

#[test]
fn a_read_only_mount_serves_from_the_replica_and_writes_to_neither() {
    need(&[]).run(|| {
        let site = Site::in_folder();
        let mut store = damaged(&site);
        let before = (fingerprint(&store.path), fingerprint(site.folder()));
        store.flags.push("--read-only".into());
        store.mount();
        assert_whole(&store);
        store.unmount();
        assert_eq!((fingerprint(&store.path), fingerprint(site.folder())), before);
    });
}

#[test]
fn nothing_is_dropped_while_the_replica_is_out_of_reach() {
    need(&[MINIO]).run(|| {
        let mut site = Site::on(Provider::Minio);
        let mut store = damaged(&site);
        site.server().kill();
        store.on_store(&["check", "--repair"]).fails().says("the replica may yet mend that");
        store.mount().says("kept 2 damaged files");
        contents()
            .iter()
            .for_each(|(name, _)| assert_eq!(errno(fs::read(store.at(name))), Errno::EIO));
        site.server().start();
        wait_until("the last failure is forgotten", || fs::read(store.at("small")).is_ok());
        assert_whole(&store);
        store.on_mount(&["scrub"]).succeeds();
        assert_eq!(store.figure("damaged_files"), 0);
        assert_mended(store);
    });
}

fn objects(site: &Site, kind: &str) -> Vec<PathBuf> {
    files_under(site.folder().join(kind))
}

#[test]
fn verify_finds_damage_to_any_object_and_the_owner_sends_it_again() {
    need(&[]).run(|| {
        let harms: [&dyn Fn(&Site); 5] = [
            &|site| {
                contents().iter().for_each(|(_, bytes)| {
                    locate(site.folder(), bytes).into_iter().for_each(|(path, at)| flip(path, at))
                })
            },
            &|site| fs::remove_dir_all(site.folder().join("data")).unwrap(),
            &|site| objects(site, "checkpoints").iter().for_each(|path| flip(path, 9)),
            &|site| fs::write(&objects(site, "log")[0], "cut short").unwrap(),
            &|site| fs::remove_file(&objects(site, "log")[1]).unwrap(),
        ];
        for harm in harms {
            let site = Site::in_folder();
            let mut store = site.owner(&[]);
            ship(&store);
            for (name, bytes) in contents() {
                store.put(name, bytes);
                ship(&store);
            }
            store.unmount();
            let verify = || keelfs_tests::keelfs(["replica", "verify", &site.url]);
            verify().succeeds().says("The replica is sound");
            harm(&site);
            assert_eq!(verify().fails().says("problem: ").status.code(), Some(3));
            site.store(&[]).on_store(&["restore", &site.url]).fails();

            store.mount();
            let mending = verify().outcome();
            assert!(
                ["newest state is whole", "is sound"].iter().any(|it| mending.text().contains(it)),
                "{mending}"
            );
            assert_whole(&site.restored(&[]));
        }
    });
}
