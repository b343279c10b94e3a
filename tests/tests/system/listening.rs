//! The daemon polls for requests only while they keep coming.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use keelfs_tests::{Run, TestStore, need, wait_until};

/// The nanoseconds that the daemon's threads have run, and how often they were given a core.
fn work_done(store: &TestStore) -> [u64; 2] {
    let threads = fs::read_dir(format!("/proc/{}/task", store.pid())).unwrap();
    let lines = threads.filter_map(|it| fs::read_to_string(it.ok()?.path().join("schedstat")).ok());
    lines.fold([0, 0], |[time, turns], line| {
        let fields = Vec::from_iter(line.split_whitespace().map(|it| it.parse::<u64>().unwrap()));
        [time + fields[0], turns + fields[2]]
    })
}

#[test]
fn no_thread_of_an_idle_daemon_runs_at_all() {
    need(&[]).run(|| {
        for flags in [&[][..], &["--no-poll"], &["--whole-files"]] {
            let store = TestStore::mounted(flags);
            let before = work_done(&store);
            store.sh("seq 200 | xargs -P 4 -n 10 touch; echo >a; cat *; ls -l").succeeds();
            assert_ne!(work_done(&store), before, "the kernel does not count");
            wait_until("it has slept for two seconds on end", || {
                let before = work_done(&store);
                sleep(Duration::from_secs(2));
                work_done(&store) == before
            });
        }
    });
}
