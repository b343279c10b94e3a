//! Stores that pass between this keelfs and the released one.

use std::fs;
use std::process::Command;

use keelfs_tests::{MIB, Need, Run, TestStore, fingerprint, folder, need, noise, released_binary};

fn released(words: &[&str], store: &TestStore) -> Command {
    let mut command = Command::new(released_binary());
    command.args(words).arg(&store.path);
    command
}

fn mount_released(store: &TestStore) -> Command {
    let mut command = released(&["mount"], store);
    command.arg(&store.mountpoint).args(&store.flags);
    command
}

fn unmount_released(store: &TestStore) {
    released(&["unmount"], store).succeeds();
}

/// Fills a mounted store with one of each thing, by the commands of `keelfs`.
fn fill(store: &TestStore, keelfs: &std::path::Path) {
    store.put("large", noise(1, 3 * MIB));
    let script = r#"mkdir d; echo small >d/f; ln d/f hard; ln -s d/f soft
        "$1" bucket create . models --size 1G; echo kept >models/m
        "$1" bucket create . cache --policy cache --size 8M; echo hit >cache/c
        "$1" snapshot create . monday; "$1" vacuum .; echo later >d/f"#;
    store.sh(script).arg(keelfs).succeeds();
}

fn assert_filled(store: &TestStore) {
    store.holds("large", noise(1, 3 * MIB));
    let all = store.sh("cat hard soft models/m cache/c .snapshots/monday/d/f").succeeds();
    assert_eq!(all.stdout, "later\nlater\nkept\nhit\nsmall\n");
}

#[test]
fn the_releases_stores_open_whole() {
    need(&[Need::Release]).run(|| {
        let key = folder("key").join("key");
        fs::write(&key, [7; 32]).unwrap();
        for flags in [&[][..], &["--key-file", key.to_str().unwrap()]] {
            let mut store = TestStore::new(flags);
            mount_released(&store).succeeds();
            fill(&store, &released_binary());
            unmount_released(&store);
            let header = fs::read(store.path.join("header")).unwrap();
            store.on_store(&["check"]).args(flags).succeeds();
            store.mount();
            assert_filled(&store);
            store.unmount();
            assert!(fs::read(store.path.join("header")).unwrap() == header);
        }
    });
}

#[test]
fn the_releases_stores_take_a_replica_and_come_back_from_it() {
    need(&[Need::Release]).run(|| {
        let (mut store, url) =
            (TestStore::new(&[]), format!("file://{}", folder("replica").display()));
        mount_released(&store).succeeds();
        fill(&store, &released_binary());
        unmount_released(&store);
        store.flags = vec!["--replica".into(), url.clone()];
        store.mount();
        store.unmount();

        let mut restored = TestStore::new(&[]);
        restored.on_store(&["restore", &url]).succeeds();
        restored.mount();
        restored.lacks("cache/c");
        restored.put("cache/c", "hit\n");
        assert_filled(&restored);
    });
}

#[test]
fn what_the_release_quarantined_is_listed_and_restored() {
    need(&[Need::Release]).run(|| {
        let (mut store, bytes) = (TestStore::new(&[]), noise(1, 10_000));
        mount_released(&store).succeeds();
        store.put("rots", &bytes);
        let older = "the daemon is an older keelfs";
        store
            .on_mount(&["bucket", "create"])
            .args(["b", "--whole-files", "off"])
            .fails()
            .says(older);
        store.on_mount(&["quarantine", "list"]).fails().says(older);
        assert_eq!(store.figure("objects"), 1);
        unmount_released(&store);
        store.rot(&bytes);
        mount_released(&store).succeeds();
        unmount_released(&store);
        store.mount();
        let list = store.on_mount(&["quarantine", "list", "--json"]).succeeds().json();
        assert!(list[0]["time"].is_null() && list[0]["gives_way"] == false, "{list}");
        store.on_mount(&["quarantine", "restore"]).arg("rots").succeeds().says("bytes 0..4096");
        store.holds("rots", [&[0; 4096], &bytes[4096..]].concat());
    });
}

#[test]
fn our_stores_without_features_open_in_the_release_with_their_quarantine() {
    need(&[Need::Release]).run(|| {
        let (mut store, bytes) = (TestStore::mounted(&["--whole-files"]), noise(2, 10_000));
        fill(&store, keelfs_tests::binary());
        store.put("rots", &bytes);
        store.unmount();
        store.rot(&bytes);
        store.mount().says("dropped 1 damaged file");
        let unfinished = store.begin("unfinished", "half");
        store.stop_with(nix::sys::signal::Signal::SIGTERM);
        drop(unfinished);

        released(&["check"], &store).succeeds();
        let rescued = folder("rescued");
        released(&["salvage"], &store).arg(&rescued).succeeds();
        assert!(fs::read(rescued.join("rots")).unwrap()[4096..] == bytes[4096..]);
        assert_eq!(fs::read(rescued.join("unfinished")).unwrap(), b"half");
        released(&["quarantine", "empty"], &store).succeeds();
        assert_eq!(keelfs_tests::names(store.path.join("quarantine")), Vec::<String>::new());
        mount_released(&store).succeeds();
        assert_filled(&store);
        unmount_released(&store);
    });
}

#[test]
fn the_release_refuses_a_store_with_features_as_newer_and_never_repairs_it() {
    need(&[Need::Release]).run(|| {
        let by_bucket = TestStore::mounted(&[]);
        by_bucket.on_mount(&["bucket", "create"]).args(["logs", "--whole-files", "off"]).succeeds();
        let by_clone = TestStore::mounted(&[]);
        by_clone.sh("mkdir many; cd many; seq 5000 | xargs mkdir").succeeds();
        keelfs_tests::keelfs(["clone"]).args(["many", "copy"].map(|it| by_clone.at(it))).succeeds();
        let [by_run, by_schedule] =
            ["keelfs run new -- true", "keelfs snapshot schedule . --daily 1"].map(|script| {
                let store = TestStore::mounted(&[]);
                store.sh(script).succeeds();
                store
            });
        let replica = format!("file://{}", folder("replica").display());
        let by_flags = [
            &["--whole-files=always"][..],
            &["--on-damage=keep"],
            &["--compress=zstd"],
            &["--history=1h"],
            &["--replica", &replica],
            &["--cache=8M", "--entry-depth=1"],
        ];
        for mut store in [by_bucket, by_clone, by_run, by_schedule]
            .into_iter()
            .chain(by_flags.map(TestStore::mounted))
        {
            store.put("file", "kept");
            store.unmount();
            store.flags.clear();
            let before = fingerprint(&store.path);
            let mut salvage = released(&["salvage"], &store);
            salvage.arg(folder("rescued"));
            let others = ["check", "check --repair", "status", "log", "quarantine empty"];
            let others = others.map(|words| released(&Vec::from_iter(words.split(' ')), &store));
            for mut command in [mount_released(&store), salvage].into_iter().chain(others) {
                let refusal = command.fails();
                refusal.says("has format 2, which needs a newer keelfs");
                assert!(refusal.status.code() == Some(1) && !refusal.text().contains("damage"));
            }
            assert_eq!(fingerprint(&store.path), before);

            // With no header to tell it, the release must still not cut the records it cannot read.
            fs::remove_file(store.path.join("header")).unwrap();
            let before = fingerprint(&store.path);
            released(&["check", "--repair"], &store).fails();
            assert_eq!(fingerprint(&store.path), before);
            store.on_store(&["check", "--repair"]).succeeds();
            released(&["check"], &store).fails().says("needs a newer keelfs");
            store.mount();
            store.holds("file", "kept");
        }
    });
}
