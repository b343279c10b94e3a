//! `keelfs clone` copies a file or a tree without copying data.

use std::fs;
use std::os::unix::fs::FileExt;
use std::process::Command;

use keelfs_tests::{MIB, Run, TestStore, close, keelfs, need, noise};

fn clone(store: &TestStore, source: &str, target: &str) -> Command {
    let mut command = keelfs(["clone"]);
    command.arg(store.at(source)).arg(store.at(target));
    command
}

#[test]
fn a_cloned_file_shares_its_data_and_then_goes_its_own_way() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        let mut bytes = noise(1, 32 * MIB);
        store.put("source", &bytes);
        let before = store.disk_use("data");
        store.lacks("copy");
        clone(&store, "source", "copy").succeeds();
        store.holds("copy", &bytes);
        assert!(store.disk_use("data") < before + 16 * MIB as u64, "the data was copied");

        let copy = store.edit("copy");
        copy.write_all_at(b"patch", 5_000_000).unwrap();
        close(copy).unwrap();
        store.holds("source", &bytes);
        fs::remove_file(store.at("source")).unwrap();
        store.on_mount(&["vacuum"]).succeeds();
        store.crash();
        bytes[5_000_000..][..5].copy_from_slice(b"patch");
        store.holds("copy", &bytes);
    });
}

#[test]
fn a_cloned_tree_is_whole_when_the_command_returns() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&["--durability", "async"]);
        let build = "mkdir -p tree/a/b tree/empty; cd tree; ln -s a/b/7 link; mkfifo pipe
            for n in $(seq 300); do echo $n > a/b/$n; done; chmod 750 a; chmod 600 a/b/1";
        store.sh(build).succeeds();
        clone(&store, "tree", "copy").succeeds();
        store.crash();
        let list = r#"cd "$1"; find . -printf '%p %y %m %l\n' | sort; cat a/b/*"#;
        let [tree, copy] = ["tree", "copy"].map(|root| store.sh(list).arg(root).succeeds().stdout);
        assert_eq!(copy, tree);
        store.unmount();
        store.on_store(&["check"]).succeeds();
    });
}

#[test]
fn a_clone_out_of_a_snapshot_is_writable_and_outlives_it() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        fs::create_dir(store.at("tree")).unwrap();
        store.put("tree/file", noise(1, 2 * MIB));
        store.on_mount(&["snapshot", "create"]).arg("one").succeeds();
        fs::remove_dir_all(store.at("tree")).unwrap();
        store.sh("keelfs clone .snapshots/one/tree restored").succeeds();
        store.on_mount(&["snapshot", "delete"]).arg("one").succeeds();
        store.on_mount(&["vacuum"]).succeeds();
        store.put("restored/new", "new");
        store.crash();
        store.holds("restored/file", noise(1, 2 * MIB));
    });
}

#[test]
fn a_clone_that_cannot_be_made_changes_nothing() {
    need(&[]).run(|| {
        let (store, other) = (TestStore::mounted(&[]), TestStore::mounted(&[]));
        store.put("source", "source");
        store.put("taken", "taken");
        store.on_mount(&["snapshot", "create"]).arg("one").succeeds();
        clone(&store, "source", "taken").fails().says("taken");
        clone(&store, "absent", "copy").fails().says("absent");
        clone(&store, "source", ".snapshots/one/copy").fails();
        keelfs(["clone"]).arg(store.at("source")).arg(other.at("copy")).fails();
        store.holds("taken", "taken");
        store.lacks("copy");
        other.lacks("copy");
    });
}
