//! `keelfs diff`, and snapshots that are dated, scheduled, weighed and deleted together.

use keelfs_tests::{MIB, Run, need, noise};
use serde_json::{Value, json};

use super::{in_each_mode, out};

#[test]
fn a_diff_names_each_change_and_nothing_else() {
    need(&[]).run(|| {
        in_each_mode(|store| {
            out(store, "mkdir d; for f in same grown mode gone d/inner; do echo 1 >$f; done; keelfs snapshot create . a");
            let script = r"echo 2 >>grown; chmod 600 mode; rm gone; mv d e; echo 1 >$(printf 'n\377'); echo 1 >brief; rm brief
                cat same; keelfs vacuum .; keelfs snapshot create . b; ln -s same link";
            out(store, script);
            assert_eq!(out(store, "keelfs diff . a b"), r"renamed d -> e deleted gone changed grown changed mode added n\xff");
            assert_eq!(out(store, "keelfs diff . b; keelfs diff . b b"), "added link");
            let lines = store.sh("keelfs diff --json . a b").succeeds().stdout;
            let lines = Vec::from_iter(lines.lines().map(|it| serde_json::from_str::<Value>(it).unwrap()));
            assert_eq!(lines[0], json!({"kind": "rename", "change": "renamed", "path": "e", "old_path": "d"}));
            assert_eq!(lines[2], json!({"kind": "write", "change": "changed", "path": "grown", "size": 4}));
            assert_eq!(lines[4]["path_hex"], "6eff");
            store.sh("keelfs diff . a c").fails().says("no such snapshot");
        });
    });
}

#[test]
fn a_list_says_what_each_snapshot_frees_and_several_go_together_or_not_at_all() {
    need(&[]).run(|| {
        in_each_mode(|store| {
            store.put("own", noise(1, 2 * MIB));
            store.put("shared", noise(2, 4 * MIB));
            let first = out(store, "keelfs snapshot create .");
            let second = out(store, "rm own; keelfs snapshot create .; rm shared");
            let frees = || {
                let list = store.on_mount(&["snapshot", "list", "--json"]).succeeds().json();
                Vec::from_iter(
                    list.as_array()
                        .unwrap()
                        .iter()
                        .map(|it| it["frees_bytes"].as_u64().unwrap() >> 20),
                )
            };
            assert_eq!(frees(), [0, 0]);
            out(store, "keelfs history --purge .");
            store
                .on_mount(&["snapshot", "delete"])
                .args([&first, "absent"])
                .fails()
                .says("absent does not exist");
            assert_eq!(frees(), [2, 0]);
            store.on_mount(&["snapshot", "delete"]).args([first, second]).succeeds();
            assert_eq!(frees(), [0; 0]);
        });
    });
}

#[test]
fn a_schedule_is_remembered_takes_its_first_snapshot_at_once_and_ends_with_off() {
    need(&[]).run(|| {
        in_each_mode(|store| {
            out(store, "echo 1 >f; keelfs snapshot schedule . --weekly 4; keelfs snapshot schedule . --daily 7");
            store.crash();
            assert_eq!(store.status()["snapshot_schedule"], json!({"hourly": 0, "daily": 7, "weekly": 4}));
            store.sh("keelfs snapshot schedule .").succeeds().says("7 daily");
            store.sh("keelfs snapshot schedule . --daily off --weekly 0").succeeds().says("No snapshots");
            assert_eq!(out(store, "cat .snapshots/auto-*/f"), "1");
        });
    });
}

#[test]
fn a_diff_across_a_run_names_what_the_command_has_changed_even_from_a_snapshot_in_its_midst() {
    need(&[]).run(|| {
        in_each_mode(|store| {
            let script = "mkdir -p d/sub; for f in a b c sub/e; do echo 1 >d/$f; done; keelfs snapshot create . before
                keelfs run d -- sh -c 'echo 2 >a; echo 1 >sub/new; keelfs snapshot create .. midst; rm c'";
            out(store, script);
            assert_eq!(out(store, "keelfs diff . before midst"), "");
            for from in ["before", "midst"] {
                assert_eq!(out(store, &format!("keelfs diff . {from}")), "changed d/a deleted d/c added d/sub/new");
            }
        });
    });
}
