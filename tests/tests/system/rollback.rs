//! A rollback under those who are using the store, and inode numbers below `.snapshots`.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::{DirEntryExt, FileExt, MetadataExt};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use keelfs_tests::{
    MIB, Need, Outcome, Peer, Run, TestStore, close, keelfs, names, need, noise, python, sh,
};

fn snapshot(store: &TestStore, name: &str) {
    store.on_mount(&["snapshot", "create"]).arg(name).succeeds();
}

fn roll_back(store: &TestStore, name: &str) -> Outcome {
    store.on_mount(&["snapshot", "rollback"]).arg(name).succeeds()
}

#[test]
fn a_reader_in_mid_file_keeps_its_version_and_a_new_one_gets_the_snapshots() {
    need(&[]).run(|| {
        for flags in [&[][..], &["--whole-files"]] {
            let store = TestStore::mounted(flags);
            let (old, new) = (noise(1, 12 * MIB), noise(2, 16 * MIB));
            store.put("file", &old);
            snapshot(&store, "old");
            store.put("file", &new);
            let (mut reader, mut read) = (File::open(store.at("file")).unwrap(), vec![0; 4096]);
            reader.read_exact(&mut read).unwrap();
            roll_back(&store, "old");
            store.holds("file", &old);
            let mut writer = store.edit("file");
            std::io::Write::write_all(&mut writer, b"patch").unwrap();
            close(writer).unwrap();
            store.on_mount(&["vacuum"]).succeeds();
            reader.read_to_end(&mut read).unwrap();
            assert!(read == new && reader.metadata().unwrap().len() == new.len() as u64);
            drop(reader);
            store.holds("file", [b"patch", &old[5..]].concat());
        }
    });
}

#[test]
fn readers_that_race_rollbacks_never_get_a_mixture() {
    need(&[]).run(|| {
        let (store, versions) = (TestStore::mounted(&[]), [noise(1, MIB), noise(2, MIB / 2)]);
        for (name, bytes) in ["0", "1"].into_iter().zip(&versions) {
            store.put("file", bytes);
            snapshot(&store, name);
        }
        let is_over = AtomicBool::new(false);
        std::thread::scope(|scope| {
            let read_all = || {
                let reads = std::iter::repeat_with(|| fs::read(store.at("file")));
                let reads = reads.take_while(|_| !is_over.load(SeqCst)).flatten();
                reads
                    .inspect(|read| {
                        assert!(versions.contains(read), "a mixture of {} bytes", read.len())
                    })
                    .count()
            };
            let readers = [(); 2].map(|()| scope.spawn(read_all));
            let outcomes: Vec<_> = (0..60)
                .map(|turn| {
                    store.on_mount(&["snapshot", "rollback"]).arg((turn % 2).to_string()).outcome()
                })
                .collect();
            is_over.store(true, SeqCst);
            outcomes.iter().for_each(|it| assert!(it.status.success(), "{it}"));
            readers.into_iter().for_each(|reader| assert!(reader.join().unwrap() > 0));
        });
    });
}

#[test]
fn locks_hold_among_those_who_open_a_file_after_it_was_rolled_back_under_a_reader() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        store.put("db", "old");
        snapshot(&store, "old");
        store.put("db", "new");
        let _old_reader = File::open(store.at("db")).unwrap();
        roll_back(&store, "old");
        let lock = |mode: &str, kind: &str| {
            let script = format!("import fcntl; f = open('db', '{mode}'); fcntl.lockf(f, fcntl.{kind} | fcntl.LOCK_NB); print('locked'); input()");
            let mut command = python(&script);
            command.current_dir(&store.mountpoint);
            command
        };
        let mut reader = Peer::start(&mut lock("r", "LOCK_SH"));
        reader.says("locked");
        ["a", "r+"].into_iter().for_each(|mode| _ = lock(mode, "LOCK_EX").fails().says("BlockingIOError"));
        reader.finish();
    });
}

#[test]
fn a_bind_mounted_file_is_never_locked_twice_after_a_rollback() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        store.put("db", "old");
        snapshot(&store, "old");
        store.put("db", "newer");
        let (named, bound) = (store.at("db"), keelfs_tests::folder("container").join("db"));
        sh(r#"touch "$2"; mount --bind "$1" "$2""#).arg(&named).arg(&bound).succeeds();
        roll_back(&store, "old");
        let lock = |path| {
            let mut command = python("import fcntl, sys; f = open(sys.argv[1], 'r+'); fcntl.lockf(f, fcntl.LOCK_EX | fcntl.LOCK_NB); print(f.read()); input()");
            command.arg(path);
            command
        };
        for (first, second, why) in [(&named, &bound, "Stale"), (&bound, &named, "BlockingIOError")] {
            let mut holder = Peer::start(&mut lock(first));
            holder.says("old");
            lock(second).fails().says(why);
            holder.finish();
        }
    });
}

#[test]
fn a_name_that_is_held_open_stands_for_what_the_snapshot_has() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        store.sh("mkdir -p d/e; echo a >d/a; echo c >d/e/c").succeeds();
        snapshot(&store, "old");
        store.sh("mv d/a d/b; mv d/e d/f").succeeds();
        let _held = ["d/b", "d/f/c"].map(|name| File::open(store.at(name)).unwrap());
        ["d/a", "d/e"].into_iter().for_each(|name| store.lacks(name));
        roll_back(&store, "old");
        store.put("d/b", "b\n");
        store.lacks("d/f");
        assert_eq!(store.sh("cat d/a d/b d/e/c").succeeds().stdout, "a\nb\nc\n");
    });
}

#[test]
fn a_folder_that_was_removed_with_a_shell_in_it_comes_back() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        snapshot(&store, "empty");
        store.sh("mkdir -p proj/src; echo main >proj/src/main").succeeds();
        snapshot(&store, "full");
        for detour in [None, Some("empty")] {
            let mut shell =
                Peer::start(&mut store.sh(r#"cd proj/src; echo in; read -r _; cd "$PWD"; ls"#));
            shell.says("in");
            store.sh("rm -rf proj").succeeds();
            detour.map(|name| roll_back(&store, name));
            roll_back(&store, "full");
            store.sh("ls -lR proj; echo new >proj/src/new").succeeds();
            assert_eq!(names(store.at("proj/src")), ["main", "new"]);
            shell.proceed();
            shell.says("main");
        }
    });
}

#[test]
fn a_rollback_by_a_subfolder_says_what_it_does_and_asks_on_a_terminal() {
    need(&[Need::Tool("script")]).run(|| {
        let store = TestStore::mounted(&[]);
        store.sh("mkdir proj").succeeds();
        snapshot(&store, "old");
        store.put("other", "other");
        let on_a_terminal = |answer: &str, flags: &str| {
            let script = format!(
                "echo {answer} | script -qec 'keelfs snapshot rollback {flags} proj old' /dev/null"
            );
            store.sh(&script).outcome()
        };
        assert!(
            !on_a_terminal("n", "")
                .says("the whole store? [y/N]")
                .says("nothing was changed")
                .status
                .success()
        );
        store.holds("other", "other");
        for (answer, flags) in [("y", ""), ("n", "--yes")] {
            assert!(on_a_terminal(answer, flags).status.success());
            store.lacks("other");
            store.put("other", "other");
        }

        let told = keelfs(["snapshot", "rollback"]).arg(store.at("proj")).arg("old").succeeds();
        told.says("reverts the whole store").says("keelfs undo --to old");
        store.lacks("other");
        let undo = told.stderr.lines().find(|line| line.ends_with("undoes this")).unwrap();
        sh(undo.split('`').nth(1).unwrap()).succeeds();
        store.holds("other", "other");

        store.sh("mkdir new").succeeds();
        let told = keelfs(["snapshot", "rollback"]).arg(store.at("new")).arg("old").succeeds();
        assert!(!told.says("reverts the whole store").stderr.contains("clone"), "{told}");
    });
}

#[test]
fn a_file_that_was_rolled_back_is_cached_by_the_kernel_again() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        store.put("file", "old");
        snapshot(&store, "old");
        store.put("file", "newer");
        roll_back(&store, "old");
        let lookups = || {
            store.holds("file", "old");
            store.metric(r#"operations_total{operation="lookup"}"#)
        };
        assert_eq!(lookups(), lookups());
    });
}

#[test]
fn a_number_below_snapshots_stands_for_one_version_of_a_file_or_one_folder() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        store
            .sh("mkdir d; echo 1 >d/same; ln d/same d/hard; ln -s same d/soft; echo 1 >d/changed")
            .succeeds();
        snapshot(&store, "one");
        store
            .sh("cat d/same; cp -p d/changed times; echo 2 >d/changed; touch -r times d/changed")
            .succeeds();
        snapshot(&store, "two");
        let paths = ["d/same", "d/hard", "d/soft", "d/changed", "d", ""];
        let look = |store: &TestStore| {
            [".snapshots/one", ".snapshots/two", "."].map(|top| {
                paths.map(|path| store.at(top).join(path).symlink_metadata().unwrap().ino())
            })
        };
        let numbers @ [one, two, live] = look(&store);
        assert_eq!((one[0], &one[..3]), (one[1], &two[..3]));
        let distinct = BTreeSet::from_iter([&one[1..], &two[3..], &live[1..]].concat());
        assert_eq!(distinct.len(), 13, "{numbers:?}");
        for folder in [".snapshots", ".snapshots/one", ".snapshots/two/d"] {
            for entry in fs::read_dir(store.at(folder)).unwrap().map(Result::unwrap) {
                assert_eq!(entry.ino(), entry.metadata().unwrap().ino(), "{entry:?}");
            }
        }
        assert_eq!(look(&store), numbers);
        store.remount();
        assert_eq!(look(&store), numbers);

        store.sh("diff -r .snapshots/one .snapshots/two").fails().says("changed");
        store.sh("cp .snapshots/one/d/same .snapshots/one/d/changed d/").succeeds();
        let mut byte = [0];
        File::open(store.at("d/changed")).unwrap().read_exact_at(&mut byte, 0).unwrap();
        assert_eq!(&byte, b"1");
    });
}
