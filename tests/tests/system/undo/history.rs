//! What history keeps, and what an undo brings back.

use std::fs;
use std::io::Read;

use keelfs_tests::{MIB, Need, Run, TestStore, errno, locate, need, noise};
use nix::errno::Errno;

use super::{in_each_mode, out, place_of, texts, versions};

/// Prints all that a user can see of the tree `$1`, but for access and change times.
const DESCRIBE: &str = r#"cd "$1"; find . -printf '%p %y %m %U %n %l\n' | sort
    find . -type f -printf '%p %s %b %T@\n' -exec cksum {} \; -exec getfattr -d -m - {} \; | sort"#;

#[test]
fn each_way_to_end_a_version_keeps_it_across_a_kill() {
    need(&[]).run(|| {
        in_each_mode(|store| {
            out(store, "echo 1 >f; echo 2 >f; echo 3 >t; mv t f; truncate -s 0 f; echo 4 >>f; rm f; echo 5 >f");
            store.crash();
            assert_eq!(texts(store, "f"), ["1", "2", "3", "4"]);
            let all = versions(store, "f");
            assert!(all.iter().map(|it| &it["reason"]).eq(["rewritten", "replaced", "rewritten", "deleted"]));
            assert_eq!(errno(fs::write(place_of(&all[0]), "x")), Errno::EROFS);
            store.sh("keelfs history f").succeeds().says("rewritten").says("/.snapshots/@");
            assert_eq!(out(store, "ls -A . .snapshots"), ".: f .snapshots:");
            out(store, &format!("keelfs undo --to {} f", all[1]["lsn"]));
            store.holds("f", "2\n");
        });
    });
}

#[test]
fn an_undo_is_durable_can_be_undone_and_leaves_a_reader_its_version() {
    need(&[]).run(|| {
        in_each_mode(|store| {
            let good = noise(1, 3 * MIB);
            store.put("model", &good);
            store.put("model", "a quarter");
            let (mut reader, mut read) =
                (fs::File::open(store.at("model")).unwrap(), String::new());
            out(store, "keelfs undo model");
            store.holds("model", &good);
            reader.read_to_string(&mut read).unwrap();
            assert_eq!(read, "a quarter");
            drop(reader);
            store.crash();
            store.holds("model", &good);
            out(store, "keelfs undo model; keelfs vacuum .");
            store.holds("model", "a quarter");
            let _writer = store.edit("model");
            store.sh("keelfs undo model").fails().says("open for writing");
        });
    });
}

#[test]
fn a_deleted_tree_comes_back_as_it_was_and_what_was_deleted_earlier_does_not() {
    need(&[Need::Tool("setfacl"), Need::Tool("setfattr"), Need::Path("/usr/include/linux")]).run(|| {
        in_each_mode(|store| {
            let script = "mkdir p; cd p; cp -a /usr/include/linux src; echo x >a; ln a src/hard; ln -s a soft; mkfifo pipe
                truncate -s 1G holes; setfattr -n user.k -v v a; setfacl -m u:77:r a; mkdir -m 700 empty; echo x >junk; rm junk";
            out(store, script);
            let describe = |store: &TestStore| store.sh(DESCRIBE).arg("p").succeeds().stdout;
            let before = describe(store);
            out(store, "echo other >other; rm -rf p; rm other; keelfs sync .");
            store.crash();
            assert!(versions(store, "p").iter().any(|it| it["path"] == "p/src/fs.h" && it["reason"] == "deleted"));
            out(store, "keelfs undo p");
            assert!(describe(store) == before);
            store.lacks("other");
            out(store, "rm -rf p/src p/a p/soft; keelfs undo p");
            assert!(describe(store) == before);
            out(store, "keelfs undo p");
            assert_eq!(out(store, "ls -A p"), "empty holes pipe");
        });
    });
}

#[test]
fn a_folder_returns_to_a_time_or_a_snapshot_and_the_rest_stays() {
    need(&[]).run(|| {
        in_each_mode(|store| {
            let all = "grep -r . d other | sort";
            out(store, "mkdir -p d/sub; echo a >d/a; echo b >d/b; echo c >d/sub/c; echo 1 >other; keelfs snapshot create . s");
            let then = out(store, "date -u +%FT%T.%NZ");
            out(store, "echo A >d/a; mv d/b d/moved; rm -r d/sub; mkdir d/new; echo n >d/new/n; echo 2 >other");
            let now = out(store, all);
            for when in [&*then, "s"] {
                out(store, &format!("keelfs undo --to {when} d"));
                assert_eq!(out(store, all), "d/a:a d/b:b d/sub/c:c other:2");
                out(store, "keelfs undo d");
                assert_eq!(out(store, all), now);
            }
            store.sh("keelfs undo --to '2d ago' d").fails().says("every change only since");
            store.sh("keelfs undo --to tuesday d").fails().says("no such snapshot");
            store.sh("keelfs undo never").fails().says("history has nothing");
            assert_eq!(out(store, all), now);
        });
    });
}

#[test]
fn without_history_an_undo_needs_a_snapshot_and_keeps_what_it_replaces() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        out(&store, "echo 1 >f; keelfs snapshot create . s; echo 2 >f");
        for command in ["keelfs history f", "keelfs undo f"] {
            store.sh(command).fails().says("--history 24h");
        }
        store.sh("keelfs undo --to s f").succeeds().says("before-undo-");
        assert_eq!(out(&store, "cat f .snapshots/before-undo-*/f"), "1 2");
        TestStore::new(&["--cache=8M", "--history=1h"])
            .mount_command()
            .fails()
            .says("leaves caches out");
    });
}

#[test]
fn a_purge_takes_a_secret_under_all_its_names_and_nothing_else() {
    need(&[]).run(|| {
        let (mut store, secret) = (TestStore::mounted(&["--history=1h"]), noise(1, 2 * MIB));
        store.put("secret", &secret);
        out(&store, "keelfs bucket create . c --policy cache --size 8M; echo 1 >c/f; rm c/f; ln secret link; rm link secret; echo 1 >f; rm f");
        store.sh("keelfs history c").fails().says("a cache has none");
        let place = place_of(&versions(&store, "link")[0]);
        assert!(fs::read(&place).unwrap() == secret);
        store.sh("keelfs history --purge secret").succeeds().says("2 versions");
        assert_eq!(errno(fs::read(&place)), Errno::ENOENT);
        out(&store, "keelfs vacuum .");
        store.crash();
        assert_eq!(texts(&store, ""), ["1"]);
        assert!(locate(store.path.join("data"), &secret).is_none());
    });
}

#[test]
fn history_outlives_its_machine_and_reads_from_the_replica_once_it_is_cold() {
    need(&[]).run(|| {
        let (mut store, old) = (TestStore::mostly_cold(), noise(99, 4 * MIB));
        store.flags.push("--history=1h".into());
        store.remount();
        store.put("f", &old);
        store.put("f", "new");
        store.push_out();
        assert!(fs::read(place_of(&versions(&store, "f")[0])).unwrap() == old);
        store.unmount();
        let mut restored = TestStore::new(&[]);
        restored.on_store(&["restore", "--take-over", "--lazy", &store.flags[1]]).succeeds();
        restored.mount();
        out(&restored, "keelfs undo f");
        restored.holds("f", &old);
    });
}

#[test]
fn a_save_that_syncs_as_it_goes_is_one_version() {
    need(&[]).run(|| {
        in_each_mode(|store| {
            out(store, "echo good >f; echo a bad save | dd of=f bs=2 oflag=sync");
            assert_eq!(texts(store, "f"), ["good"]);
        });
    });
}

#[test]
fn a_version_that_has_rotted_is_named_and_dropped_like_any_file() {
    need(&[]).run(|| {
        let (mut store, old) = (TestStore::mounted(&["--history=1h"]), noise(1, MIB));
        store.put("f", "first");
        store.put("f", &old);
        store.put("f", "last");
        store.unmount();
        store.rot(&old);
        store.on_store(&["check"]).fails().says("affects .snapshots/@");
        store.mount().says("dropped 1 damaged file");
        assert_eq!(
            (texts(&store, "f"), store.status()["history"]["entries"].as_u64()),
            (vec!["first".into()], Some(1))
        );
        store.holds("f", "last");
        store.unmount();
        store.on_store(&["check"]).succeeds();
    });
}

#[test]
fn a_purge_takes_the_versions_of_a_deleted_bucket() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&["--history=1h"]);
        out(&store, "keelfs bucket create . b; echo secret >b/f; rm b/f");
        let place = place_of(&versions(&store, "b/f")[0]);
        out(&store, "keelfs bucket delete . b; keelfs history --purge b/f");
        assert_eq!(errno(fs::read(place)), Errno::ENOENT);
    });
}

#[test]
fn a_programs_own_temporary_files_do_not_come_back_unasked() {
    need(&[Need::Tool("python3")]).run(|| {
        let store = TestStore::mounted(&["--history=1h"]);
        let commit = "import sqlite3, shutil; c = sqlite3.connect('db/a'); c.execute('create table if not exists t(x)'); c.execute('insert into t values(1)'); c.commit()";
        let python = |script: &str| store.sh(r#"python3 -c "$1""#).arg(script).succeeds().stdout;
        out(&store, "mkdir -p db/empty; echo n >db/notes; rm db/notes");
        python(&format!("{commit}; open('db/empty/lock', 'w').close(); import os; os.remove('db/empty/lock')"));
        assert_eq!(out(&store, "keelfs undo db >/dev/null; ls -AR db"), "db: a empty notes db/empty:");
        python(&format!("{commit}; shutil.rmtree('db')"));
        assert_eq!(out(&store, "keelfs undo db >/dev/null; ls -AR db"), "db: a empty notes db/empty:");
        assert_eq!(python(&format!("{commit}; print(*c.execute('select count(*) from t'))")), "(3,)\n");
        out(&store, "keelfs undo db/a-journal; test -s db/a-journal");
    });
}
