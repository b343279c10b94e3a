//! The campaigns at the size that CI runs. Each also shows that its workload got where it should.

use keelfs_tests::sim::{Campaign, Tally, Trouble, run};

fn campaign(trouble: Trouble, states: u64, must_happen: &[&str]) {
    let tally = Campaign::of(trouble, states).run(|_| ()).unwrap();
    println!("{tally}");
    assert!(tally.get(Tally::STATES) >= states);
    let missed: Vec<_> = must_happen.iter().filter(|name| tally.get(name) == 0).collect();
    assert!(missed.is_empty(), "the workload never got to {missed:?}");
}

#[test]
fn every_crash_leaves_a_prefix_with_all_that_was_acknowledged() {
    let must_happen = [
        "boots: sync, plain",
        "boots: sync, encrypted",
        "boots: close, plain",
        "boots: close, encrypted",
        "boots: async, plain",
        "boots: async, encrypted",
        "boots that had trimmed the log",
        "crashes during recovery",
        "torn tails",
        "unpublished files removed",
        "searches for leaks",
        "interruptions",
        "checkpoints",
        "bytes moved by the collector",
        "vacuum",
        "bytes saved by compression",
        "waits for memory",
        "waits for room",
        "evictions",
        "rewrites",
        "unfinished files restored",
        "shared rewrites",
        "overtaken rewrites",
        "reads of a kept version",
        "drafts started over",
        "discarded drafts",
        "publishes before a new name",
        "read",
        "copy_range",
        "fallocate",
        "rename",
        "exchange",
        "link",
        "snapshot",
        "rollback",
        "clone",
        "boots with changes in steps",
        "bucket-delete",
        "commit",
        "conflicts",
        "shutdown",
        "versions read from history",
        "versions past their time",
        "versions past the size of history",
        "undo-of-a-version",
        "undo-of-a-deletion",
        "undo-of-a-tree",
        "undo-of-a-command",
        "undo-to-a-snapshot",
        "purge",
        "clone-replace",
        "folders replaced by a run",
        "runs set aside",
        "runs dropped",
        "commands refused for a writer",
    ];
    campaign(Trouble::None, 40_000, &must_happen);
}

#[test]
fn a_failing_call_hangs_no_one_and_loses_nothing_acknowledged() {
    let must_happen = [
        "faults: Io",
        "faults: NoSpace",
        "faults: ShortWrite",
        "faults: LostSync",
        "failed by a fault",
        "mounts failed by a fault",
        "stores turned read-only",
    ];
    campaign(Trouble::Errors, 15_000, &must_happen);
}

#[test]
fn a_full_disk_refuses_writes_and_the_store_stays_writable() {
    campaign(
        Trouble::Full,
        25_000,
        &[
            "refused by a full disk",
            "unlink",
            "searches for leaks",
            "versions that gave way to a write",
        ],
    );
}

#[test]
fn a_misdirected_write_never_gives_wrong_bytes() {
    campaign(Trouble::Misdirect, 10_000, &["dropped files", "refusals of a damaged store"]);
}

#[test]
fn every_restore_is_a_prefix_with_all_that_was_called_safe() {
    let must_happen = [
        "boots: replica, plain",
        "boots: replica, encrypted",
        "changes called safe",
        "restores",
        "restores of the past",
        "versions read from a restore",
        "states followed",
        "lazy take-overs",
        "replicas whose collector had run",
        "replicas caught up after a crash",
        "interruptions of a request",
        "boots with changes in steps",
        "evictions",
        "rollback",
    ];
    campaign(Trouble::Replica, 20_000, &must_happen);
}

#[test]
fn a_full_disk_keeps_nothing_from_the_replica() {
    campaign(Trouble::FullWithReplica, 10_000, &["refused by a full disk", "restores"]);
}

#[test]
fn no_crash_leaves_a_blob_in_neither_place() {
    let must_happen = [
        "crash states with cold data",
        "bytes that left the disk",
        "bytes that came back",
        "bytes saved by compression",
        "waits for the upload",
        "replicas whose collector had run",
        "states followed",
    ];
    campaign(Trouble::Cold, 15_000, &must_happen);
    campaign(
        Trouble::FullWithCold,
        12_000,
        &["refused by a full disk", "crash states with cold data"],
    );
}

#[test]
fn a_seed_replays_exactly() {
    for trouble in [Trouble::None, Trouble::Errors, Trouble::Replica, Trouble::Cold] {
        assert_eq!(run(3, trouble), run(3, trouble));
    }
}
