//! Buckets: top-level folders with an owner, a size and a policy of their own.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use keelfs_tests::{
    KIB, MIB, Need, Run, TestStore, User, errno, locate, names, need, noise, put, sh, wait_until,
};
use nix::errno::Errno;
use serde_json::Value;

/// `keelfs bucket VERB MOUNTPOINT ARGUMENTS`.
fn bucket(store: &TestStore, verb: &str, arguments: &str) -> Command {
    let mut command = store.on_mount(&["bucket", verb]);
    command.args(arguments.split(' '));
    command
}

fn listed(store: &TestStore, name: &str) -> Option<Value> {
    let list = store.on_mount(&["bucket", "list", "--json"]).succeeds().json();
    list.as_array().unwrap().iter().find(|bucket| bucket["name"] == name).cloned()
}

#[test]
fn a_bucket_has_its_own_owner_and_mode() {
    need(&[Need::Root]).run(|| {
        let mut store = TestStore::mounted(&["--allow-other"]);
        let (owner, other) = (User::named("nobody"), User::named("daemon"));
        bucket(&store, "create", "private --owner nobody --mode 700").succeeds();
        store.crash();
        let found = store.at("private").metadata().unwrap();
        assert_eq!((found.uid(), found.mode() & 0o7777), (owner.uid, 0o700));
        let write = |user: &User| {
            user.runs(sh(r#"echo x > "$1/private/$USER""#).arg(&store.mountpoint)).outcome()
        };
        assert!(write(&owner).status.success());
        write(&other).says("Permission denied");
        bucket(&store, "set", "private --mode 777").succeeds();
        assert!(write(&other).status.success());
    });
}

#[test]
fn a_full_keep_bucket_gives_edquot_and_loses_nothing() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        bucket(&store, "create", "models --policy keep --size 10M").succeeds();
        store.put("models/a", noise(1, 4 * MIB));
        store.put("models/b", noise(2, 4 * MIB));
        for _ in ["as created", "as logged"] {
            assert_eq!(errno(put(store.at("models/c"), noise(3, 4 * MIB))), Errno::EDQUOT);
            assert_eq!(errno(put(store.at("models/a"), noise(3, 12 * MIB))), Errno::EDQUOT);
            store.holds("models/a", noise(1, 4 * MIB));
            store.put("outside", noise(4, 12 * MIB));
            store.crash();
            store.lacks("models/c");
        }
        let models = listed(&store, "models").unwrap();
        assert_eq!(models["objects"], 2);
        assert_eq!(models["used_bytes"], 8 * MIB);
        assert_eq!(models["evictions"], 0);

        fs::remove_file(store.at("models/b")).unwrap();
        store.put("models/c", noise(3, 4 * MIB));
        bucket(&store, "set", "models --size 20M").succeeds();
        store.put("models/d", noise(5, 8 * MIB));
    });
}

#[test]
fn a_cache_bucket_evicts_only_its_own_files() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        bucket(&store, "create", "models --policy keep").succeeds();
        bucket(&store, "create", "quiet --policy cache --size 16M").succeeds();
        bucket(&store, "create", "busy --policy cache --size 16M").succeeds();
        let bystanders = ["outside", "models/oldest", "quiet/oldest"];
        for name in bystanders {
            store.put(name, name);
        }
        for number in 0..48 {
            store.put(&format!("busy/{number}"), noise(number, MIB));
        }
        let busy = listed(&store, "busy").unwrap();
        assert!(busy["used_bytes"].as_u64().unwrap() <= 16 << 20, "{busy}");
        assert_eq!(busy["objects"].as_u64().unwrap() + busy["evictions"].as_u64().unwrap(), 48);
        store.crash();
        store.lacks("busy/0");
        store.holds("busy/47", noise(47, MIB));
        for name in bystanders {
            store.holds(name, name);
        }
    });
}

#[test]
fn a_bucket_has_whole_files_in_a_store_that_has_not() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        bucket(&store, "create", "models").succeeds();
        fs::create_dir(store.at("models/deep")).unwrap();
        let _open = ["models/deep/file", "outside"].map(|name| store.begin(name, "half"));
        assert_eq!(errno(File::open(store.at("models/deep/file"))), Errno::ENOENT);
        store.holds("outside", "half");
    });
}

#[test]
fn expiry_is_logged_so_it_outlasts_a_longer_time_to_live() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        bucket(&store, "create", "brief --policy cache --size 16M --ttl 1s").succeeds();
        bucket(&store, "create", "lasting --policy cache --size 16M --ttl 1h").succeeds();
        store.put("lasting/entry", "entry");
        store.put("brief/entry", "entry");
        wait_until("the entry has expired", || names(store.at("brief")).is_empty());
        bucket(&store, "set", "brief --ttl 1h").succeeds();
        store.crash();
        store.lacks("brief/entry");
        store.holds("lasting/entry", "entry");
    });
}

#[test]
fn rename_and_link_across_buckets_give_exdev() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        bucket(&store, "create", "a").succeeds();
        bucket(&store, "create", "b").succeeds();
        store.put("a/file", "file");
        store.put("outside", "outside");
        for (from, to) in [("a/file", "b/file"), ("a/file", "file"), ("outside", "a/outside")] {
            assert_eq!(errno(fs::rename(store.at(from), store.at(to))), Errno::EXDEV);
            assert_eq!(errno(fs::hard_link(store.at(from), store.at(to))), Errno::EXDEV);
        }
        store.sh("mkdir a/deep; mv a/file a/deep; mv a/deep b").succeeds();
        store.holds("b/deep/file", "file");
    });
}

#[test]
fn no_slip_of_the_hand_costs_the_files_of_a_keep_bucket() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        bucket(&store, "create", "models --policy keep").succeeds();
        store.put("models/precious", noise(1, 2 * MIB));
        fs::create_dir(store.at("folder")).unwrap();
        store.put("folder/precious", "precious");
        bucket(&store, "set", "models --policy cache --size 1M").fails();
        bucket(&store, "create", "models --policy cache --size 1M").fails();
        bucket(&store, "create", "folder --policy cache --size 1M").fails();
        bucket(&store, "delete", "folder --force").fails();
        bucket(&store, "delete", "models").fails().says("--force");
        store.holds("models/precious", noise(1, 2 * MIB));
        store.holds("folder/precious", "precious");
        bucket(&store, "delete", "models --force").succeeds();
        store.lacks("models");
    });
}

#[test]
fn a_deleted_bucket_is_gone_at_once_and_is_freed_across_a_crash() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&["--durability", "async"]);
        bucket(&store, "create", "doomed --policy cache --size 1G").succeeds();
        for number in 0..3000 {
            store.put(&format!("doomed/{number}"), noise(number, KIB));
        }
        store.put("doomed/large", noise(5000, 4 * MIB));
        store.holds("doomed/7", noise(7, KIB));
        bucket(&store, "delete", "doomed").succeeds();
        assert_eq!(errno(File::open(store.at("doomed/7"))), Errno::ENOENT);
        store.crash();
        store.lacks("doomed");
        assert_eq!(listed(&store, "doomed"), None);
        bucket(&store, "create", "doomed").succeeds();
        assert_eq!(names(store.at("doomed")), [""; 0]);
        wait_until("its objects are freed", || store.figure("live_bytes") == 0);
        let large = noise(5000, 4 * MIB);
        wait_until("its data is collected", || locate(store.path.join("data"), &large).is_none());
        store.unmount();
        store.on_store(&["check"]).succeeds();
    });
}
