//! Cases of history and undo that the crash campaign needs many seeds to meet.

use keelfs_fs::engine::{
    Asker, At, Creator, InodeId, Kind, Name, NewKind, OpenMode, Options, Progress, When, WriteMode,
};

use crate::rig::*;

fn with_history() -> Rig {
    Rig::new(&Options { history_seconds: Some(Some(100_000)), ..tiny() })
}

fn paths_in_history(rig: &Rig) -> Vec<String> {
    rig.engine.history(&Asker::Owner, b"").unwrap().iter().map(|it| text(&it.path)).collect()
}

fn undo(rig: &Rig, path: &str) {
    rig.engine.undo(&Asker::Owner, path.as_bytes(), None, &Progress::default()).unwrap();
}

fn inode(rig: &Rig, path: &str) -> InodeId {
    let find = |at, name: &str| rig.engine.lookup(At::Live(at), name.as_bytes()).unwrap().inode;
    path.split('/').fold(InodeId::ROOT, find)
}

#[test]
fn a_put_keeps_the_version_that_it_replaces() {
    let rig = with_history();
    rig.store.put("a", b"good").unwrap();
    rig.store.put("a", b"bad").unwrap();
    undo(&rig, "a");
    assert_eq!(rig.store.get("a").unwrap().unwrap(), b"good");
}

#[test]
fn versions_whose_folder_a_rollback_has_taken_are_listed_and_purged() {
    let rig = with_history();
    rig.engine.create_snapshot(b"empty").unwrap();
    rig.store.put("folder/a", b"a secret").unwrap();
    rig.store.put("folder/a", b"none").unwrap();
    rig.engine.rollback(b"empty").unwrap();
    assert_eq!(paths_in_history(&rig), ["//a"]);
    assert_eq!(rig.engine.purge_history(&Asker::Owner, b"").unwrap(), 1);
    assert_eq!(rig.engine.status().history.unwrap().entries, 0);
}

#[test]
fn a_folder_that_was_replaced_twice_comes_back_as_it_was_last() {
    let rig = with_history();
    let replace = || rig.engine.clone_for(&Asker::Owner, (b"file", b"folder"), true).unwrap();
    rig.store.put("file", b"file").unwrap();
    rig.store.put("folder/a", b"a").unwrap();
    rig.engine.create_snapshot(b"first").unwrap();
    let first = objects(&rig.store);
    rig.store.put("folder/b", b"b").unwrap();
    replace();
    rig.engine.rollback(b"first").unwrap();
    replace();
    undo(&rig, "folder");
    assert_eq!(objects(&rig.store), first);
}

#[test]
fn each_name_of_a_file_comes_back_with_the_version_that_it_had() {
    let rig = with_history();
    let (engine, kind) = (&rig.engine, NewKind::Node(Kind::Folder, 0));
    let remove = |process, at, name: &str, is_folder| {
        engine.wait_for(|it| engine.remove(process, (at, name.as_bytes()), is_folder, it)).unwrap();
    };
    rig.store.put("top/a", b"old").unwrap();
    let (top, file) = (inode(&rig, "top"), inode(&rig, "top/a"));
    let made = engine.wait_for(|it| engine.make(top, b"inner", kind, Creator::default(), it));
    let inner = made.unwrap().inode;
    engine.wait_for(|it| engine.link((file, None), inner, b"b", it)).unwrap();
    remove(1, inner, "b", false);

    let handle = engine.open_file(file, OpenMode { write: true, ..OpenMode::NONE }).unwrap().handle;
    engine.wait_for(|it| engine.write(handle, 0, b"new", WriteMode::default(), it)).unwrap();
    engine.wait_for(|it| engine.close_file(handle, it)).unwrap();
    engine.release(handle);
    remove(2, top, "a", false);
    remove(2, top, "inner", true);
    remove(2, InodeId::ROOT, "top", true);

    undo(&rig, "top");
    let found = ["top/a", "top/inner/b"].map(|key| text(&rig.store.get(key).unwrap().unwrap()));
    assert_eq!(found, ["new", "old"]);
}

#[test]
fn a_name_in_the_clone_of_a_run_does_not_hide_the_other_names_of_its_file() {
    let rig = with_history();
    let (engine, owner) = (&rig.engine, &Asker::Owner);
    rig.store.put("folder/a", b"old").unwrap();
    let run = engine.begin_run(owner, b"folder", Creator::default()).unwrap();
    let file = inode(&rig, &format!("{}/a", text(run.name())));
    rig.store.put("later/b", b"b").unwrap();
    let later = inode(&rig, "later");
    engine.wait_for(|it| engine.link((file, None), later, b"a", it)).unwrap();
    engine.create_snapshot(b"during").unwrap();

    engine.clone_tree(b".snapshots/during/later/a", b"copy").unwrap();
    let when = When { snapshot: Name::new(b"during").ok(), moment: None };
    engine.undo(owner, b"later/a", Some(&when), &Progress::default()).unwrap();
}
