//! Settings that a store remembers, and what `status` says is in force.

use keelfs_tests::{Outcome, Run, TestStore, close, need};
use serde_json::json;

const WARNING: &str = "the last mount had --whole-files";

fn remount(store: &mut TestStore, flags: &[&str]) -> Outcome {
    store.flags = flags.iter().map(|&flag| flag.to_owned()).collect();
    store.remount()
}

/// Whether a new file is hidden from others until it is closed.
fn hides(store: &TestStore, name: &str) -> bool {
    let file = store.begin(name, "half");
    let is_seen = store.sh(r#"cat "$1""#).arg(name).outcome().status.success();
    close(file).unwrap();
    std::fs::remove_file(store.at(name)).unwrap();
    !is_seen
}

#[test]
fn whole_files_always_holds_until_a_mount_says_off() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&["--whole-files=always"]);
        for (flags, is_on, is_always) in [
            (&[][..], true, true),
            (&["--whole-files"], true, true),
            (&[], true, true),
            (&["--whole-files=off"], false, false),
            (&[], false, false),
            (&["-o", "whole-files"], true, false),
            (&["-o", "whole_files=always"], true, true),
            (&[], true, true),
        ] {
            assert!(!remount(&mut store, flags).text().contains(WARNING), "{flags:?}");
            let status = store.status();
            assert_eq!(hides(&store, "file"), is_on, "{flags:?}");
            assert_eq!(
                (&status["whole_files"], &status["whole_files_always"]),
                (&json!(is_on), &json!(is_always))
            );
        }
        store.unmount();
        store.on_store(&["status"]).succeeds().says("whole files      always");
        store.flags = vec!["--whole-files=sometimes".into()];
        assert_eq!(store.mount_command().fails().status.code(), Some(2));
    });
}

#[test]
fn a_mount_that_forgets_the_flag_warns_once_and_marks_nothing() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&["--whole-files"]);
        remount(&mut store, &["--read-only"]);
        remount(&mut store, &[]).says(WARNING);
        assert!(store.daemon_log().contains(WARNING));
        assert_eq!(store.status()["format_features"], json!([]));
        for flags in [&[][..], &["--whole-files"], &["--whole-files=off"], &[]] {
            assert!(!remount(&mut store, flags).text().contains(WARNING), "{flags:?}");
        }
    });
}

#[test]
fn a_bucket_has_whole_files_as_it_is_told_whatever_the_mount_has() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&["--whole-files"]);
        store
            .sh("keelfs bucket create . logs --whole-files off; keelfs bucket create . on")
            .succeeds();
        store.crash();
        assert!(!hides(&store, "logs/file") && hides(&store, "on/file"));
        let list = store.on_mount(&["bucket", "list", "--json"]).succeeds().json();
        assert_eq!(
            (&list[0]["whole_files"], &list[1]["whole_files"]),
            (&json!(false), &json!(true))
        );
        store.on_mount(&["bucket", "list"]).succeeds().says("WHOLE-FILES").says("off\n");
        store.sh("keelfs bucket set . logs --whole-files on").succeeds();
        assert!(hides(&store, "logs/file"));
        let cache = "keelfs bucket create . c --policy cache --size 8M --whole-files off";
        store.sh(cache).fails().says("a cache always has whole files");
    });
}

#[test]
fn a_bucket_with_whole_files_says_that_fcntl_locks_need_a_remount_only_if_they_do() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        let says_so = |store: &TestStore, words: &str| {
            store.sh(&format!("keelfs bucket {words}")).succeeds().stderr.contains("need a remount")
        };
        assert!(!says_so(&store, "create . logs --whole-files off"));
        assert!(says_so(&store, "create . models"));
        assert!(says_so(&store, "set . logs --whole-files on"));
        store.remount();
        assert!(!says_so(&store, "create . more"));
    });
}

#[test]
fn status_shows_every_setting_in_force() {
    need(&[]).run(|| {
        let settings = |store: &TestStore| {
            let fields = "durability verify whole_files memory_bytes cache_bytes direct_io atime fcntl_locks polling";
            let status = store.status();
            serde_json::Value::from_iter(fields.split(' ').map(|field| status[field].clone()))
        };
        let defaults = json!(["close", "mount", false, 128 << 20, null, true, "relatime", "kernel", true]);
        assert_eq!(settings(&TestStore::mounted(&[])), defaults);
        let options = "durability=async,verify=read,memory=8M,cache=64M,feed-size=2M,buffered-io,noatime,no-poll";
        let store = TestStore::mounted(&["-o", options]);
        assert_eq!(settings(&store), json!(["async", "read", true, 8 << 20, 64 << 20, false, "noatime", "daemon", false]));
        let text = store.on_mount(&["status"]).succeeds().stdout;
        let words = text.split_whitespace().collect::<Vec<_>>().join(" ");
        for rows in [
            "durability async verify read whole files on on damage drop memory 8.00 MiB catalog memory",
            "cache size 64.00 MiB feed size 2.00 MiB direct I/O off atime noatime fcntl locks kept by the daemon polling off",
        ] {
            assert!(words.contains(rows), "{text}");
        }
    });
}
