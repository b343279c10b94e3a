//! `keelfs quarantine list` and `restore`.

use std::fs;
use std::os::unix::fs::MetadataExt;

use keelfs_tests::{MIB, Run, TestStore, flip, folder, keelfs, locate, need, noise};
use nix::sys::signal::Signal;
use serde_json::Value;

fn list(store: &TestStore) -> Value {
    store.on_mount(&["quarantine", "list", "--json"]).succeeds().json()
}

fn restore(store: &TestStore, arguments: &[&str]) -> std::process::Command {
    let mut command = store.on_mount(&["quarantine", "restore"]);
    command.args(arguments);
    command
}

/// Ends the daemon while `name` is being written, and mounts again.
fn interrupt(store: &mut TestStore, name: &str, bytes: impl AsRef<[u8]>) {
    let open = store.begin(name, bytes);
    store.stop_with(Signal::SIGTERM);
    drop(open);
    store.mount();
}

#[test]
fn a_damaged_file_is_listed_and_comes_back_with_its_folders_mode_and_mtime() {
    need(&[]).run(|| {
        let (mut store, mut bytes) = (TestStore::mounted(&[]), noise(1, 3 * MIB));
        assert_eq!(list(&store), serde_json::json!([]));
        fs::create_dir_all(store.at("a/b")).unwrap();
        store.put("a/b/f", &bytes);
        store.sh("chmod 640 a/b/f; touch -d @1000000000 a/b/f").succeeds();
        store.unmount();
        let (file, offset) = locate(store.path.join("data"), &bytes[8192..12_288]).unwrap();
        flip(file, offset);
        store.mount();
        fs::remove_dir_all(store.at("a")).unwrap();

        let file = &list(&store)[0];
        assert_eq!((&file["id"], &file["path"]), (&"1.1".into(), &"a/b/f".into()));
        assert_eq!((&file["size"], &file["gives_way"]), (&(3 * MIB).into(), &false.into()));
        let text = store.on_mount(&["quarantine", "list"]).succeeds();
        text.says("1.1  a/b/f  3.00 MiB").says(file["time"].as_str().unwrap()).says("checksum");

        // The kernel now has the name cached as absent.
        store.lacks("a");
        restore(&store, &["1.1"]).succeeds().says("damaged: bytes 8192..12288");
        bytes[8192..12_288].fill(0);
        store.holds("a/b/f", &bytes);
        store.crash();
        store.holds("a/b/f", &bytes);
        let metadata = fs::metadata(store.at("a/b/f")).unwrap();
        assert_eq!((metadata.mode() & 0o7777, metadata.mtime()), (0o640, 1_000_000_000));
    });
}

#[test]
fn a_restore_takes_the_newest_of_a_path_and_replaces_only_when_told_to() {
    need(&[]).run(|| {
        let key = folder("key").join("key");
        fs::write(&key, [7; 32]).unwrap();
        let mut store = TestStore::mounted(&["--key-file", key.to_str().unwrap()]);
        interrupt(&mut store, "log", "first");
        interrupt(&mut store, "log", "second");
        store.put("log", "live");
        store.holds("log", "live");

        restore(&store, &["log"]).fails().says("--force");
        restore(&store, &["absent"]).fails().says("keelfs quarantine list");
        restore(&store, &["log", "--to", "/elsewhere"]).fails().says("not in this mount");
        store.holds("log", "live");
        restore(&store, &["1.1", "--to", "old/log"]).succeeds();
        store.holds("old/log", "first");
        store.sh("cd old; keelfs quarantine restore . ../log --to here").succeeds();
        store.holds("old/here", "second");
        restore(&store, &[store.at("log").to_str().unwrap(), "--force"]).succeeds();
        store.holds("log", "second");

        let mounted = list(&store);
        store.unmount();
        store.on_store(&["quarantine", "list"]).fails().says("--key-file");
        let unmounted =
            store.on_store(&["quarantine", "list", "--json"]).args(&store.flags).succeeds();
        assert_eq!(unmounted.json(), mounted);
        store.on_store(&["quarantine", "restore"]).arg("log").fails().says("not mounted");
        store.flags.push("--read-only".into());
        store.mount();
        restore(&store, &["log", "--to", "new"]).fails().says("read-only");
    });
}

#[test]
fn a_listing_keeps_names_inert_and_tells_of_a_manifest_that_it_cannot_read() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        interrupt(&mut store, "lost", "bytes");
        interrupt(&mut store, "a\x1b[2J\nb", "bytes");
        assert_eq!(list(&store)[1]["path"], "a\x1b[2J\nb");
        flip(store.path.join("quarantine/000001/manifest"), 100);
        let listed = store.on_mount(&["quarantine", "list"]).fails();
        listed.says("000001 has no sound manifest").says("2.1");
        assert_eq!((listed.status.code(), listed.stdout.lines().count()), (Some(3), 2));
        assert!(!listed.text().contains('\x1b'));
        assert!(!restore(&store, &["2.1"]).succeeds().text().contains('\x1b'));
    });
}

#[test]
fn both_commands_have_an_example() {
    for command in ["list", "restore"] {
        let help = keelfs(["quarantine", command, "--help"]).succeeds();
        help.says(&format!("Example:\n  keelfs quarantine {command} files"));
    }
}
