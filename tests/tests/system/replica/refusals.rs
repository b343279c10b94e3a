//! A wrong replica gets one line, and nothing changes.

use std::fs;

use keelfs_tests::{Outcome, Provider, Run, TestStore, fingerprint, folder, need, sh};

use super::{MINIO, Site, replica_status, ship};

#[track_caller]
fn assert_one_line(outcome: &Outcome, words: &str) {
    assert_eq!(outcome.says(words).text().lines().count(), 1, "{outcome}");
}

#[test]
fn a_wrong_bucket_server_or_key_or_a_prefix_in_use_is_refused() {
    need(&[MINIO]).run(|| {
        let mut site = Site::on(Provider::Minio);
        site.owner(&[]).unmount();
        let mut old = site.store(&[]);
        old.mount();
        old.unmount();
        let before = (fingerprint(&old.path), fingerprint(site.server().objects()));
        for (url, variable, words) in [
            ("s3://absent/p", None, "has no such bucket"),
            (
                "s3://bucket/p",
                Some(("AWS_ENDPOINT_URL", "http://127.0.0.1:1")),
                "cannot connect to 127.0.0.1:1",
            ),
            ("s3://bucket/p", Some(("AWS_ENDPOINT_URL", "127.0.0.1")), "the endpoint is malformed"),
            (
                "s3://bucket/p",
                Some(("AWS_SECRET_ACCESS_KEY", "wrong")),
                "the secret access key is wrong",
            ),
            (
                "s3://bucket/p",
                Some(("AWS_ACCESS_KEY_ID", "wrong")),
                "does not know the access key id",
            ),
            ("s3://bucket/p", Some(("AWS_ACCESS_KEY_ID", "")), "no access key id"),
            ("s3://bucket", None, "it holds other files"),
            (&site.url, None, "it holds another store"),
        ] {
            let new = site.store(&[]);
            for store in [&new, &old] {
                assert_one_line(
                    &store.mount_command().args(["--replica", url]).envs(variable).fails(),
                    words,
                );
            }
            if !words.contains("it holds") {
                assert_one_line(&new.on_store(&["restore", url]).envs(variable).fails(), words);
            }
            assert!(!new.path.exists());
        }
        assert_eq!((fingerprint(&old.path), fingerprint(site.server().objects())), before);
    });
}

#[test]
fn what_makes_no_sense_with_a_replica_or_without_one_is_refused() {
    need(&[]).run(|| {
        let (site, store) = (Site::in_folder(), TestStore::new(&[]));
        let inside =
            |path: &std::path::Path| format!("--replica=file://{}/replica", path.display());
        for (flags, words) in [
            (&["--durability=replica"][..], "give --replica"),
            (&["--keep=1d"], "give --replica"),
            (&["--cache=8M", "--replica", &site.url], "leaves caches out"),
            (&[&inside(&store.path)], "within each other"),
            (&[&inside(&store.mountpoint)], "within each other"),
            (&["--replica=/a/folder"], "file:///FOLDER"),
            (&["--replica=s3://key:hush@bucket"], "not in the URL"),
            (&["-o", "replica=s3://key:hush@bucket"], "not in the URL"),
        ] {
            assert!(!store.mount_command().args(flags).fails().says(words).text().contains("hush"));
            assert!(!store.path.exists() && !site.folder().exists());
        }
        TestStore::mounted(&[]).on_mount(&["sync", "--replica"]).fails().says("the store has none");
        assert_one_line(
            &store.on_store(&["restore", &site.url]).fails(),
            "there is no replica there",
        );

        let mut owner = site.owner(&[]);
        owner.unmount();
        let used = folder("used");
        fs::write(used.join("file"), "mine").unwrap();
        for target in [&used, &owner.path] {
            let before = fingerprint(target);
            assert_one_line(
                &store.keelfs(&["restore", "--take-over", &site.url]).arg(target).fails(),
                "it is not empty",
            );
            assert_eq!(fingerprint(target), before);
        }
        owner.mount();
    });
}

#[test]
fn a_copy_of_the_store_or_a_restore_never_ships_to_its_replica() {
    need(&[]).run(|| {
        let site = Site::in_folder();
        let mut store = site.owner(&[]);
        let copy_of = |store: &TestStore| {
            let copy = site.store(&[]);
            sh(r#"cp -a "$1" "$2""#).arg(&store.path).arg(&copy.path).succeeds();
            copy
        };
        store.put("file", "old");
        ship(&store);
        nix::sys::signal::kill(store.pid(), nix::sys::signal::SIGSTOP).unwrap();
        let copy = copy_of(&store);
        nix::sys::signal::kill(store.pid(), nix::sys::signal::SIGCONT).unwrap();
        store.put("file", "new");
        ship(&store);
        let before = (fingerprint(&copy.path), fingerprint(site.folder()));
        assert_one_line(&copy.mount_command().fails(), "this is an old copy");
        assert_eq!((fingerprint(&copy.path), fingerprint(site.folder())), before);

        store.remount();
        ship(&store);
        assert_one_line(&copy.mount_command().fails(), "a copy of its owner");
        let mut restored = site.restored(&[]);
        restored.unmount();
        assert_one_line(
            &restored.mount_command().args(["--replica", &site.url]).fails(),
            "a copy of its owner",
        );
    });
}

#[test]
fn the_settings_are_remembered_and_a_replica_can_be_ended_taken_up_again_and_moved() {
    need(&[]).run(|| {
        let (site, moved) = (Site::in_folder(), Site::in_folder());
        let mut store = site.owner(&["--keep", "2d"]);
        let mut remount = |flags: &[&str], name: &str| {
            store.flags = flags.iter().map(|it| it.to_string()).collect();
            store.unmount();
            if flags.contains(&&*moved.url) {
                fs::rename(site.folder(), moved.folder()).unwrap();
            }
            store.mount();
            store.put(name, name);
            let status = replica_status(&store);
            if !status.is_null() {
                ship(&store);
            }
            (
                status["url"].as_str().map(str::to_owned),
                status["keep_seconds"].as_u64().map(|it| it / 86_400),
            )
        };
        assert_eq!(remount(&[], "a"), (Some(site.url.clone()), Some(2)));
        assert_eq!(remount(&["-o", "keep=off"], "b"), (Some(site.url.clone()), Some(7)));
        assert_eq!(remount(&["--replica", "off"], "c"), (None, None));
        assert_eq!(remount(&[], "d"), (None, None));
        assert_eq!(remount(&["--replica", &site.url], "e").0, Some(site.url.clone()));
        assert_eq!(remount(&["--replica", &moved.url], "f").0, Some(moved.url.clone()));
        assert_eq!(
            keelfs_tests::names(&moved.restored(&[]).mountpoint),
            ["a", "b", "c", "d", "e", "f"]
        );
    });
}
