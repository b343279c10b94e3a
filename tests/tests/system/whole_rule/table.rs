//! The rows of the rule's table, and its sentences on sharing. `whole_files` has the plainest.

use std::fs::{self, File, Permissions};
use std::io::read_to_string;
use std::os::unix::fs::{PermissionsExt, chown};
use std::process::Command;

use keelfs_tests::actor::{Call, Data, Reply, Way};
use keelfs_tests::{Need, Run, TestStore, close, errno, need};
use libc::{ENOENT, ESTALE, O_APPEND, O_RDONLY, O_RDWR, O_TRUNC, O_WRONLY};
use nix::errno::Errno;
use nix::sys::signal::Signal;

use super::arena::{Arena, CLOSE, FOLDER, Kind, REWRITE};

const FIRST: Data = Data { seed: 1, skip: 0, length: 5000 };
const MORE: Data = Data { seed: 1, skip: 5000, length: 100 };
const BOTH: Data = Data { seed: 1, skip: 0, length: 5100 };
const WRITE_MORE: Call = Call::Pwrite { slot: 0, offset: 5000, data: MORE };

/// Runs `test` where the file `old` holds "old".
fn with_an_old_file(test: impl FnOnce(Arena)) {
    need(&[]).run(|| {
        let arena = Arena::new(Kind::WholeFiles);
        arena.put("old", "old");
        test(arena);
    });
}

#[test]
fn a_creator_can_stat_chmod_and_reopen_a_name_that_others_cannot_see() {
    with_an_old_file(|arena| {
        let file = arena.store.begin(&format!("{FOLDER}/new"), "draft");
        let path = arena.at("new");
        assert_eq!(fs::metadata(&path).unwrap().len(), 5);
        fs::set_permissions(&path, Permissions::from_mode(0o600)).unwrap();
        close(File::options().write(true).open(&path).unwrap()).unwrap();
        assert_eq!(errno(File::open(&path)), Errno::ENOENT);
        let mut other = arena.stage.actor();
        assert_eq!(other.call(&Call::Stat { name: "new".into() }), Reply::Failed(ENOENT));
        close(file).unwrap();
        arena.holds("new", "draft");
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
    });
}

#[test]
fn a_rewriter_reads_its_draft_by_name_only_if_it_opened_for_reading_too() {
    with_an_old_file(|arena| {
        for (access, expected) in [(O_WRONLY, b"old".to_vec()), (O_RDWR, FIRST.bytes())] {
            let mut writer = arena.writer("old", access | O_TRUNC, FIRST);
            writer.does(&Call::open(1, "old", O_RDONLY));
            let read = Call::Read { slot: 1, way: Way::Pread, offset: 0, length: 9000 };
            assert!(writer.does(&read) == Reply::Bytes(expected));
            arena.holds("old", "old");
            writer.kill(Signal::SIGKILL);
        }
    });
}

#[test]
fn a_name_that_is_being_created_is_taken() {
    with_an_old_file(|arena| {
        let _writer = arena.writer("new", REWRITE, FIRST);
        arena.lacks("new");
        assert_eq!(errno(File::create_new(arena.at("new"))), Errno::EEXIST);
        assert_eq!(errno(fs::hard_link(arena.at("old"), arena.at("new"))), Errno::EEXIST);
        assert_eq!(errno(fs::create_dir(arena.at("new"))), Errno::EEXIST);
        assert_eq!(errno(fs::remove_file(arena.at("new"))), Errno::ENOENT);
        fs::rename(arena.at("old"), arena.at("new")).unwrap();
        arena.holds("new", "old");
    });
}

#[test]
fn a_rewrite_goes_on_after_its_writers_fsync_or_close_of_a_copy() {
    with_an_old_file(|arena| {
        for publish in [Call::Fsync { slot: 0 }, Call::Close { slot: 1 }] {
            let mut writer = arena.writer("old", REWRITE, FIRST);
            writer.does(&Call::Dup { slot: 0, into: 1 });
            writer.does(&publish);
            arena.holds("old", FIRST.bytes());
            writer.does(&WRITE_MORE);
            arena.holds("old", FIRST.bytes());
            writer.does(&CLOSE);
            arena.holds("old", BOTH.bytes());
        }
    });
}

#[test]
fn a_rewrite_is_published_when_its_process_names_it_or_renames_it_over_another() {
    with_an_old_file(|mut arena| {
        arena.put("target", "target");
        let rename = |from: &str, to: &str| Call::Rename { from: from.into(), to: to.into() };
        let link = Call::Link { from: "b".into(), to: "linked".into() };
        for (name, call) in
            [("a", rename("a", "moved")), ("b", link), ("old", rename("old", "target"))]
        {
            let mut writer = arena.writer(name, REWRITE, FIRST);
            writer.does(&call);
            writer.does(&WRITE_MORE);
            writer.kill(Signal::SIGKILL);
        }
        for _ in ["live", "after a crash"] {
            ["moved", "b", "linked", "target"].iter().for_each(|it| arena.holds(it, FIRST.bytes()));
            arena.store.barrier();
            arena.store.crash();
        }
    });
}

#[test]
fn no_sync_snapshot_or_fsync_by_another_publishes_a_rewrite() {
    with_an_old_file(|mut arena| {
        let writers = [("old", REWRITE), ("old", O_RDWR | O_TRUNC), ("new", REWRITE)]
            .map(|(name, flags)| arena.writer(name, flags, FIRST));
        for path in [arena.at("old"), arena.at(".")] {
            File::open(path).unwrap().sync_all().unwrap();
        }
        arena.store.edit(&format!("{FOLDER}/old")).sync_all().unwrap();
        arena.store.on_mount(&["sync"]).succeeds();
        arena.store.on_mount(&["snapshot", "create"]).arg("s").succeeds();
        arena.holds("old", "old");
        arena.store.kill();
        writers.into_iter().for_each(|writer| writer.kill(Signal::SIGKILL));
        arena.store.mount();
        for folder in [FOLDER.to_owned(), format!(".snapshots/s/{FOLDER}")] {
            arena.store.holds(&format!("{folder}/old"), "old");
            arena.store.lacks(&format!("{folder}/new"));
        }
    });
}

#[test]
fn the_other_holders_of_a_killed_writers_descriptor_get_errors_until_they_start_over() {
    with_an_old_file(|arena| {
        let mut parent = arena.stage.actor();
        parent.does(&Call::open(0, "old", REWRITE));
        parent.does(&Call::Dup { slot: 0, into: 1 });
        let mut child = arena.stage.fork(&mut parent);
        child.does(&WRITE_MORE);
        child.kill(Signal::SIGKILL);
        assert!(matches!(parent.call(&WRITE_MORE), Reply::Failed(_)));
        assert!(matches!(parent.call(&Call::Close { slot: 1 }), Reply::Failed(_)));
        arena.holds("old", "old");
        parent.does(&Call::Ftruncate { slot: 0, length: 0 });
        parent.does(&Call::Pwrite { slot: 0, offset: 0, data: FIRST });
        parent.does(&CLOSE);
        arena.holds("old", FIRST.bytes());
    });
}

#[test]
fn a_folder_can_be_removed_while_a_file_is_being_created_in_it() {
    with_an_old_file(|arena| {
        arena.sh("mkdir j; exec 3>j/o; rm -rf j; echo late >&3; exec 3>&-").succeeds();
        arena.lacks("j");
    });
}

#[test]
fn a_removed_name_does_not_come_back_with_its_rewrites_close() {
    with_an_old_file(|arena| {
        let mut writer = arena.writer("old", REWRITE, FIRST);
        fs::remove_file(arena.at("old")).unwrap();
        writer.does(&WRITE_MORE);
        writer.does(&CLOSE);
        arena.lacks("old");
    });
}

#[test]
fn a_supplementary_group_may_write_a_name_that_someone_else_is_creating() {
    need(&[Need::Root]).run(|| {
        let store = TestStore::mounted(&["--whole-files", "--allow-other"]);
        fs::create_dir(store.at("team")).unwrap();
        chown(store.at("team"), None, Some(4000)).unwrap();
        fs::set_permissions(store.at("team"), Permissions::from_mode(0o2770)).unwrap();
        let first = store.begin("team/f", "first");
        first.set_permissions(Permissions::from_mode(0o660)).unwrap();
        let mut member = Command::new("setpriv");
        member.args(["--reuid=4001", "--regid=4001", "--groups=4000"]);
        member.args(["sh", "-c", r#"printf second > "$0""#]).arg(store.at("team/f")).succeeds();
        store.holds("team/f", "second");
        close(first).unwrap();
        store.holds("team/f", "first");
    });
}

#[test]
fn a_change_in_place_shares_the_newest_draft_and_ends_the_earlier_rewrites() {
    with_an_old_file(|arena| {
        let reader = File::open(arena.at("old")).unwrap();
        let [mut early, mut late] =
            [2, 3].map(|seed| arena.writer("old", REWRITE, Data::new(seed, 9)));
        let newest = arena.writer("old", REWRITE, FIRST);
        late.does(&WRITE_MORE);
        arena.sh("touch old; : >>old; : <>old").succeeds();
        arena.holds("old", "old");

        let mut appender = arena.stage.actor();
        appender.does(&Call::open(0, "old", O_WRONLY | O_APPEND));
        appender.does(&Call::Append { slot: 0, data: MORE });
        arena.holds("old", BOTH.bytes());
        assert_eq!(early.call(&CLOSE), Reply::Done);
        assert_eq!(late.call(&WRITE_MORE), Reply::Failed(ESTALE));
        assert_eq!(late.call(&CLOSE), Reply::Failed(ESTALE));
        newest.kill(Signal::SIGKILL);
        appender.does(&CLOSE);
        arena.holds("old", BOTH.bytes());
        assert_eq!(read_to_string(reader).unwrap(), "old");
    });
}

#[test]
fn a_rewrite_that_wrote_nothing_is_published_when_its_last_descriptor_is_gone() {
    with_an_old_file(|arena| {
        let mut writer = arena.stage.actor();
        writer.does(&Call::open(0, "old", REWRITE));
        writer.does(&Call::Dup { slot: 0, into: 1 });
        writer.does(&Call::Close { slot: 1 });
        arena.holds("old", "old");
        writer.does(&CLOSE);
        arena.holds("old", "");
    });
}

#[test]
fn renaming_a_file_over_another_of_its_own_names_publishes_nothing() {
    with_an_old_file(|arena| {
        for round in 0..20 {
            let [name, link] = ["name", "link"].map(|it| format!("{it}{round}"));
            arena.put(&name, "older");
            fs::hard_link(arena.at(&name), arena.at(&link)).unwrap();
            // The kernel asks only if it has two nodes for the names. Here it forgets the file's first
            // node between the two lookups, so the second is given that one anew.
            let reader = File::open(arena.at(&name)).unwrap();
            arena.put(&link, "old");
            let mut writer = arena.writer(&link, REWRITE, FIRST);
            drop(reader);
            writer.does(&Call::Rename { from: name.clone(), to: link.clone() });
            writer.kill(Signal::SIGKILL);
            [name, link].iter().for_each(|name| arena.holds(name, "old"));
        }
    });
}
