//! History, undo, run, `clone --replace`, diff and scheduled snapshots.

mod bounds;
mod guests;
mod history;
mod runs;
mod snapshots;

use std::path::PathBuf;

use keelfs_tests::{Run, TestStore, folder};
use serde_json::Value;

/// A store with history, once in each mode and once with a key, a replica and compression.
fn in_each_mode(test: impl Fn(&mut TestStore)) {
    let (key, url) = (folder("key").join("key"), format!("file://{}", folder("replica").display()));
    std::fs::write(&key, [7; 32]).unwrap();
    let key = ["--key-file", key.to_str().unwrap()];
    for (key, flags) in [
        (&[][..], &[][..]),
        (&[], &["--whole-files"]),
        (&key, &["--replica", &url, "--compress=zstd"]),
    ] {
        let mut store = TestStore::mounted(&[&["--history=1h"], key, flags].concat());
        store.flags.remove(0);
        test(&mut store);
        store.unmount();
        store.on_store(&["check"]).args(key).succeeds();
    }
}

#[track_caller]
fn out(store: &TestStore, script: &str) -> String {
    store.sh(script).succeeds().stdout.split_whitespace().collect::<Vec<_>>().join(" ")
}

#[track_caller]
fn versions(store: &TestStore, path: &str) -> Vec<Value> {
    store
        .keelfs(&["history", "--json"])
        .arg(store.at(path))
        .succeeds()
        .json()
        .as_array()
        .unwrap()
        .clone()
}

fn place_of(version: &Value) -> PathBuf {
    version["read_at"].as_str().unwrap().into()
}

/// What the versions of `path` read as, oldest first.
#[track_caller]
fn texts(store: &TestStore, path: &str) -> Vec<String> {
    let files = versions(store, path).into_iter().filter(|it| it["kind"] == "file");
    files.map(|it| std::fs::read_to_string(place_of(&it)).unwrap().trim().into()).collect()
}
