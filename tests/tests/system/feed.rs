//! `keelfs watch`: one JSON line for each durable change, in order, with no gap and no repeat.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;

use keelfs_tests::{Peer, Run, TestStore, need, put};
use nix::sys::signal::Signal;
use serde_json::Value;

fn since(store: &TestStore, lsn: u64) -> Vec<Value> {
    let feed = store.on_mount(&["watch", "--no-follow", "--since", &lsn.to_string()]).succeeds();
    feed.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn follow(store: &TestStore, lsn: u64) -> Peer {
    Peer::start(&mut store.on_mount(&["watch", "--since", &lsn.to_string()]))
}

fn lsn(change: &Value) -> u64 {
    change["lsn"].as_u64().unwrap()
}

/// "kind path", and the size or the old path where there is one.
fn summary(change: &Value) -> String {
    let fields = ["kind", "path", "old_path", "size"].map(|name| &change[name]);
    let present = fields.iter().filter(|value| !value.is_null());
    let words: Vec<_> = present.map(|value| value.to_string().replace('"', "")).collect();
    words.join(" ")
}

#[test]
fn each_change_has_one_line_and_keeps_it_across_a_crash() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        let script = "mkdir a; echo four > a/file; ln -s file a/soft; ln a/file hard; rm hard
            mkfifo pipe; mv a b; chmod 600 b/file; echo more >> b/file; keelfs clone b c
            rm b/file b/soft; rmdir b; keelfs snapshot create . one; keelfs snapshot delete . one";
        store.sh(script).succeeds();
        let changes = since(&store, 0);
        let expected = [
            "mkdir a",
            "write a/file 5",
            "symlink a/soft",
            "link hard",
            "unlink hard",
            "mknod pipe",
            "rename b a",
            "attributes b/file",
            "write b/file 10",
            "clone c",
            "unlink b/file",
            "unlink b/soft",
            "rmdir b",
            "snapshot ",
            "snapshot-delete ",
        ];
        let found: Vec<_> = changes.iter().map(summary).collect();
        assert_eq!(found.len(), expected.len(), "{found:#?}");
        for (found, expected) in found.iter().zip(expected) {
            assert!(found.starts_with(expected), "{found:?} for {expected:?}");
        }
        assert!(changes.is_sorted_by(|a, b| lsn(a) < lsn(b)));
        store.on_mount(&["vacuum"]).succeeds();
        store.crash();
        for (index, change) in changes.iter().enumerate() {
            assert_eq!(since(&store, lsn(change)), changes[index + 1..]);
        }
    });
}

#[test]
fn a_half_written_file_never_appears() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        let _crashed = store.begin("crashed", "half");
        let _deleted = store.begin("deleted", "half");
        store.sh("chmod 600 crashed; rm deleted").succeeds();
        store.barrier();
        for _ in ["live", "after recovery has removed it"] {
            let found: Vec<_> = since(&store, 0).iter().map(summary).collect();
            assert_eq!(found, ["write barrier 7"]);
            store.crash();
        }
    });
}

#[test]
fn a_consumer_resumes_after_a_crash_of_either_side() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        let (mut seen, mut last) = (Vec::new(), 0);
        let mut consume = |line: String| {
            let change: Value = serde_json::from_str(&line).unwrap();
            seen.push(change["path"].as_str().unwrap().parse::<u64>().unwrap());
            lsn(&change)
        };
        for round in 0..6 {
            let mut watcher = follow(&store, last);
            for number in round * 20..(round + 1) * 20 {
                store.put(&number.to_string(), "entry");
            }
            for _ in 0..10 {
                last = consume(watcher.line().unwrap());
            }
            if round % 2 == 0 {
                store.crash();
                while let Some(line) = watcher.line() {
                    last = consume(line);
                }
            }
            watcher.stop_with(Signal::SIGKILL);
        }
        for change in since(&store, last) {
            consume(change.to_string());
        }
        assert_eq!(seen, Vec::from_iter(0..120));
    });
}

#[test]
fn a_consumer_that_has_stopped_reading_holds_up_no_writer_and_misses_nothing() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        let mut watcher = follow(&store, 0);
        store.put("first", "first");
        watcher.line().unwrap();
        // Far more than the pipe and the socket can buffer.
        let name = |number: u32| format!("{number:0>250}");
        for number in 0..5000 {
            fs::create_dir(store.at(name(number))).unwrap();
        }
        store.put("last", "last");
        for number in 0..5000 {
            assert!(watcher.line().unwrap().contains(&name(number)));
        }
    });
}

#[test]
fn an_lsn_older_than_the_kept_log_has_its_own_exit_code() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&["--feed-size", "1M"]);
        store.put("first", "first");
        let first = lsn(&since(&store, 0)[0]).to_string();
        let watch = || store.on_mount(&["watch", "--no-follow", "--since", &first]).outcome();
        let target = "x".repeat(4000);
        let refusal = (0..100).find_map(|_| {
            for _ in 0..1000 {
                std::os::unix::fs::symlink(&target, store.at("link")).unwrap();
                fs::remove_file(store.at("link")).unwrap();
            }
            store.on_mount(&["vacuum"]).succeeds();
            Some(watch()).filter(|outcome| !outcome.status.success())
        });
        let refusal = refusal.expect("400 MB of log were kept");
        assert!(refusal.status.code().unwrap() > 2 && refusal.stdout.is_empty(), "{refusal}");
        refusal.says(&first);

        let now = store.figure("durable_lsn");
        store.put("last", "last");
        assert_eq!(since(&store, now).iter().map(summary).collect::<Vec<_>>(), ["write last 4"]);
    });
}

#[test]
fn odd_names_stay_text_and_stay_distinct() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        let names: [&[u8]; 8] = [
            b"line\nbreak",
            b"\"quoted\"",
            b"\x1b[31mred\x7f",
            "gr\u{fc}n \u{9b}".as_bytes(),
            b"bad\xff",
            b"bad\xfe",
            br"bad\xff",
            "bad\u{fffd}".as_bytes(),
        ];
        for name in names {
            put(store.at(OsStr::from_bytes(name)), "x").unwrap();
        }
        let mut changes = since(&store, 0);
        for change in &mut changes {
            change["lsn"].take();
        }
        let distinct: std::collections::HashSet<_> = changes.iter().map(Value::to_string).collect();
        assert_eq!((changes.len(), distinct.len()), (names.len(), names.len()), "{changes:#?}");

        let feed = store.on_mount(&["watch", "--no-follow", "--since", "0"]).output().unwrap();
        store.kill();
        let log = store.on_store(&["log"]).output().unwrap();
        for output in [feed, log] {
            let text = String::from_utf8(output.stdout).unwrap();
            assert!(text.contains("red"), "{text}");
            assert!(!text.chars().any(|c| c.is_control() && c != '\n'), "{text:?}");
        }
    });
}
