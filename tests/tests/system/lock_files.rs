//! Under `--whole-files`, lock files and files changed in place keep their POSIX behaviour.

use std::process::Command;

use keelfs_tests::{Need, Peer, Run, TestStore, need, python, sh};

/// `locker` tries the lock that its last argument names. It prints "busy", or "locked" and waits.
fn excludes_a_second_process(needs: &[Need], locker: fn() -> Command) {
    need(needs).run(|| {
        for flags in [&["--whole-files"][..], &["--cache", "64M"]] {
            let store = TestStore::mounted(flags);
            store.put("written", "4242\n");
            store.put("empty", "");
            // The second "absent" meets whatever the first one left.
            for name in ["absent", "absent", "written", "empty"] {
                let start = || Peer::start(locker().arg(store.at(name)));
                let mut holder = start();
                holder.says("locked");
                // A loser's own open and close must not free the lock for the next to come.
                for _ in 0..2 {
                    assert_eq!(start().line().as_deref(), Some("busy"), "{name} in {flags:?}");
                }
                holder.finish();
            }
        }
    });
}

#[test]
fn flock_on_a_redirection_excludes() {
    excludes_a_second_process(&[Need::Tool("flock")], || {
        sh(r#"exec 9> "$1"; if flock -n 9; then echo locked; read -r _; else echo busy; fi"#)
    });
}

#[test]
fn flock_on_a_path_excludes() {
    excludes_a_second_process(&[Need::Tool("flock")], || {
        sh(r#"flock -n "$1" sh -c 'echo locked; read -r _' || echo busy"#)
    });
}

/// Opens with "w", locks with `function`, and writes its pid there as daemons do.
fn python_locker(function: &str) -> Command {
    python(&format!(
        "import fcntl, os, sys
file = open(sys.argv[1], 'w')
try:
    fcntl.{function}(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
except BlockingIOError:
    file.close()
    print('busy')
else:
    print(os.getpid(), file=file, flush=True)
    print('locked')
    input()"
    ))
}

#[test]
fn pythons_open_for_writing_with_flock_excludes() {
    excludes_a_second_process(&[Need::Tool("python3")], || python_locker("flock"));
}

#[test]
fn pythons_open_for_writing_with_lockf_excludes() {
    excludes_a_second_process(&[Need::Tool("python3")], || python_locker("lockf"));
}

#[test]
fn the_filelock_package_excludes() {
    excludes_a_second_process(&[Need::Python("filelock")], || {
        python(
            "import filelock, sys
try:
    with filelock.FileLock(sys.argv[1], timeout=0):
        print('locked')
        input()
except filelock.Timeout:
    print('busy')",
        )
    });
}

#[test]
fn o_excl_excludes_while_its_creator_is_still_writing() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&["--whole-files"]);
        let script = "set -C; exec 3>&1 > lock; echo $$; (echo locked >&3); read -r _";
        let mut holder = Peer::start(&mut store.sh(script));
        holder.says("locked");
        store.sh("set -C; : > lock").fails().says("exists");
        holder.finish();
    });
}

#[test]
fn two_processes_share_a_new_sqlite_database() {
    need(&[Need::Tool("sqlite3")]).run(|| {
        let mut store = TestStore::mounted(&["--whole-files"]);
        for mode in ["delete", "wal"] {
            let script = r#"{
                echo "pragma journal_mode = $1; create table t(n); insert into t values (1);"
                echo "begin immediate; insert into t values (2); select 'writing';"
                read -r _
                echo "commit;"
            } | stdbuf -oL sqlite3 -bail "$1.db""#;
            let query = |store: &TestStore, sql: &str| {
                let mut command = Command::new("sqlite3");
                command.arg(store.at(format!("{mode}.db"))).arg(sql);
                command
            };
            let mut first = Peer::start(store.sh(script).arg(mode));
            first.says(mode);
            first.says("writing");
            assert_eq!(query(&store, "select sum(n) from t").succeeds().stdout, "1\n");
            query(&store, "insert into t values (4)").fails().says("locked");
            first.finish();
            query(&store, "insert into t values (4)").succeeds();
            store.crash();
            assert_eq!(query(&store, "select sum(n) from t").succeeds().stdout, "7\n");
        }
    });
}
