//! The commands' own side of snapshots, buckets, the feed, keys and repair: arguments and output.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::{BufRead, BufReader};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::process::Stdio;

use keelfs_tests::{Run, TestStore, flip, keelfs, locate, names, need, noise, sh};
use serde_json::{Value, json};

const ODD_NAME: &[u8] = b"a\n\x1b[2J\xff";
const ODD_NAME_SHOWN: &str = r"a\x0a\x1b[2J\xff";
const ODD_NAME_HEX: &str = "610a1b5b324aff";

#[test]
fn a_name_that_is_not_text_is_escaped_in_lists_and_exact_in_json() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        for noun in ["snapshot", "bucket"] {
            store.on_mount(&[noun, "create"]).arg(OsStr::from_bytes(ODD_NAME)).succeeds();
            store.on_mount(&[noun, "list"]).succeeds().says(ODD_NAME_SHOWN);
            let list = store.on_mount(&[noun, "list", "--json"]).succeeds().json();
            assert_eq!(list[0]["name_hex"], ODD_NAME_HEX);
            let mut again = store.on_mount(&[noun, "create"]);
            again.arg(OsStr::from_bytes(ODD_NAME)).fails().says(ODD_NAME_SHOWN);
        }
        store.on_mount(&["watch", "--no-follow"]).succeeds().says(ODD_NAME_HEX);
        store.on_store(&["log"]).succeeds().says(ODD_NAME_SHOWN);
    });
}

#[test]
fn rollback_names_the_snapshot_that_keeps_the_present() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        store.sh("echo old >file; keelfs snapshot create . first; echo new >file").succeeds();
        let said = store.on_mount(&["snapshot", "rollback"]).arg("first").succeeds().stdout;
        let kept = said.trim_end_matches(['.', '\n']).rsplit(' ').next().unwrap();
        let read = store.sh(r#"cat file ".snapshots/$1/file""#).arg(kept).succeeds();
        assert_eq!(read.stdout, "old\nnew\n");
    });
}

#[test]
fn clone_follows_a_bind_mount_and_refuses_to_leave_the_filesystem() {
    need(&[]).run(|| {
        let (store, other) = (TestStore::mounted(&[]), TestStore::mounted(&[]));
        store.sh("mkdir inner; echo whole >inner/file").succeeds();
        sh(r#"mkdir bound; mount --bind "$1" bound"#).arg(store.at("inner")).succeeds();
        keelfs(["clone", "bound/file"]).arg(store.at("copy")).succeeds();
        assert_eq!(fs::read(store.at("copy")).unwrap(), b"whole\n");
        keelfs(["clone", "bound/file"]).arg(other.at("copy")).fails().says("different mounts");
        keelfs(["clone", "bound/file", "outside"]).fails().says("outside");
    });
}

#[test]
fn bucket_settings_are_set_changed_and_lifted_one_by_one() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        let bucket = |verb: &str, flags: &str| {
            let mut command = store.on_mount(&["bucket", verb]);
            command.arg("cc").args(flags.split_whitespace());
            command
        };
        let settings = || {
            let list = store.on_mount(&["bucket", "list", "--json"]).succeeds().json();
            json!(["policy", "size_bytes", "ttl_seconds"].map(|field| &list[0][field]))
        };
        bucket("create", "--policy cache --size 1.5G --ttl 7d --mode 2775").succeeds();
        assert_eq!(settings(), json!(["cache", 3u64 << 29, 604_800]));
        assert_eq!(fs::metadata(store.at("cc")).unwrap().mode() & 0o7777, 0o2775);
        bucket("set", "--ttl none").succeeds();
        assert_eq!(settings(), json!(["cache", 3u64 << 29, null]));
        assert_eq!(bucket("set", "").fails().status.code(), Some(2));
        bucket("delete", "").succeeds();
        assert!(names(&store.mountpoint).is_empty());
    });
}

#[test]
fn a_bucket_can_be_given_to_another_owner() {
    need(&[keelfs_tests::Need::Root]).run(|| {
        let store = TestStore::mounted(&[]);
        store.on_mount(&["bucket", "create"]).arg("cc").succeeds();
        store.on_mount(&["bucket", "set"]).args(["cc", "--owner", "12:34"]).succeeds();
        let folder = fs::metadata(store.at("cc")).unwrap();
        assert_eq!((folder.uid(), folder.gid()), (12, 34));
    });
}

#[test]
fn watch_follows_without_keeping_the_mount_busy_and_says_how_the_daemon_ended() {
    need(&[]).run(|| {
        let mut store = TestStore::new(&["--durability", "async"]);
        for (stop, code) in [(TestStore::unmount as fn(&mut TestStore), 0), (TestStore::kill, 1)] {
            store.mount();
            let since = store.figure("durable_lsn").to_string();
            let mut watch = keelfs(["watch", "--since", &since, "."]);
            let watch = watch.current_dir(&store.mountpoint).stdout(Stdio::piped());
            let mut watch = watch.spawn().unwrap();
            let mut lines = BufReader::new(watch.stdout.take().unwrap()).lines();
            let mut next =
                || serde_json::from_str::<Value>(&lines.next().unwrap().unwrap()).unwrap();
            fs::write(store.at("file"), "whole").unwrap();
            let change = next();
            assert_eq!(
                change,
                json!({"lsn": change["lsn"], "kind": "write", "path": "file", "size": 5})
            );

            fs::remove_file(store.at("file")).unwrap();
            stop(&mut store);
            if code == 0 {
                assert_eq!(next()["kind"], "unlink");
            }
            assert_eq!(watch.wait().unwrap().code(), Some(code));
        }
    });
}

#[test]
fn a_key_is_read_in_hex_or_raw_warned_of_if_readable_and_changed_by_rekey() {
    need(&[]).run(|| {
        for (name, bytes) in
            [("raw", vec![0xab; 32]), ("hex", "ab".repeat(32).into()), ("new", noise(1, 32))]
        {
            fs::write(name, bytes).unwrap();
            let mode = if name == "hex" { 0o644 } else { 0o600 };
            fs::set_permissions(name, Permissions::from_mode(mode)).unwrap();
        }
        let mut store = TestStore::new(&["--key-file", "raw"]);
        assert!(!store.mount().text().contains("warning"));
        fs::write(store.at("file"), "whole").unwrap();
        store.unmount();
        store
            .on_store(&["check", "--key-file", "hex"])
            .succeeds()
            .says("can read the key file hex");
        store.on_store(&["status"]).succeeds().says("unmounted").says("--key-file");
        store.on_store(&["log"]).fails().says("--key-file");

        store.on_store(&["rekey", "--key-file", "raw", "--new-key-file", "new"]).succeeds();
        store.mount_command().fails().says("key");
        store.on_store(&["status", "--key-file", "new"]).succeeds().says("1 object");
    });
}

#[test]
fn scrub_repair_and_salvage_name_the_damage_and_have_their_exit_codes() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        let bytes = noise(1, 3 * 4096);
        fs::write(store.at("rotten"), &bytes).unwrap();
        let (file, offset) = locate(store.path.join("data"), &bytes[4096..]).unwrap();
        flip(file, offset);
        assert_eq!(store.on_mount(&["scrub"]).fails().says("rotten").status.code(), Some(3));
        store.unmount();

        store.on_store(&["check", "--repair"]).succeeds().says("affects rotten");
        store.on_store(&["check"]).succeeds().says("sound");
        store.on_store(&["salvage"]).arg("out").succeeds().says("bytes 4096..8192");
        assert_eq!(fs::read("out/rotten").unwrap()[8192..], bytes[8192..]);
        store.on_store(&["quarantine", "empty"]).succeeds();
        assert_eq!(store.on_store(&["status", "--json"]).succeeds().json()["quarantine_bytes"], 0);
    });
}

#[test]
fn a_store_that_is_held_by_no_daemon_here_is_not_called_unmounted() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        sh(r#"unshare --net keelfs status "$1""#).arg(&store.path).fails().says("in use");
        sh(r#"unshare --net keelfs sync "$1""#).arg(&store.mountpoint).fails().says("namespace");
        File::create(store.at("still serving")).unwrap();
    });
}
