//! `keelfs run` and `keelfs clone --replace`.

use std::io::{BufRead, BufReader};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, Stdio};

use keelfs_tests::{MIB, Need, Run, TestStore, need, pid_of, wait_until};
use nix::sys::signal::Signal::{SIGINT, SIGKILL, SIGTERM};
use nix::sys::signal::{kill, killpg};

use super::{in_each_mode, out};

fn run_in(store: &TestStore, folder: &str, words: &[&str]) -> Command {
    let mut command = store.keelfs(&["run"]);
    command.arg(store.at(folder)).arg("--").args(words);
    command
}

/// Starts it as a shell would, in a group of its own, and waits for its first line.
fn start(mut command: Command) -> Child {
    let mut child = command
        .process_group(0)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    assert_eq!(
        BufReader::new(child.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap(),
        "ready"
    );
    child
}

/// A run that has done `script`, and exits 0 once it is waited for.
fn pause(store: &TestStore, script: &str) -> Child {
    start(run_in(store, "d", &["sh", "-ec", &format!("{script}; echo ready; cat")]))
}

fn resume(run: Child) -> (Option<i32>, String) {
    let output = run.wait_with_output().unwrap();
    (output.status.code(), String::from_utf8(output.stderr).unwrap())
}

#[test]
fn a_save_that_ends_early_in_any_way_leaves_the_last_checkpoint() {
    need(&[Need::Python("numpy")]).run(|| {
        let mut store = TestStore::mounted(&[]);
        for form in ["pickle", "numpy", "shards"] {
            let save = |store: &TestStore, words: &[&str]| {
                run_in(
                    store,
                    form,
                    &[&["python3", "-c", include_str!("save.py"), form], words].concat(),
                )
            };
            let state = |store: &TestStore| {
                (out(store, &format!("ls -A; cksum {form}/*")), store.figure("objects"))
            };
            save(&store, &["1"]).succeeds();
            let good = state(&store);
            let failed = save(&store, &["2", "raise"]).fails();
            assert_eq!(
                (failed.says("out of patience").status.code(), state(&store)),
                (Some(1), good.clone())
            );
            // As Ctrl-C, a scheduler and the OOM killer end it.
            for (signal, to_group, status) in [
                (SIGINT, false, 130),
                (SIGTERM, false, 143),
                (SIGKILL, true, 137),
                (SIGKILL, false, 137),
            ] {
                let mut run = start(save(&store, &["2", "wait"]));
                assert_eq!(state(&store).0, good.0);
                if to_group { killpg(pid_of(&run), signal) } else { kill(pid_of(&run), signal) }
                    .unwrap();
                let end = run.wait().unwrap();
                assert_eq!(end.code().or(end.signal().map(|it| 128 + it)), Some(status));
                wait_until("the clone has been cleared away", || state(&store) == good);
            }
            let run = start(save(&store, &["2", "wait"]));
            store.crash();
            killpg(pid_of(&run), SIGKILL).unwrap();
            resume(run);
            assert_eq!(state(&store), good);
            save(&store, &["2"]).succeeds();
            let next = state(&store);
            store.crash();
            assert!(state(&store) == next && next.0 != good.0 && next.1 == good.1);
        }
        store.on_mount(&["vacuum"]).succeeds();
        assert!(store.disk_use("data") < 20 * MIB as u64);
    });
}

#[test]
fn a_result_appears_whole_and_can_be_undone() {
    need(&[]).run(|| {
        in_each_mode(|store| {
            out(store, "mkdir -m 750 d; echo old >d/a; echo kept >d/b; echo gone >d/c");
            let run = pause(store, "echo new >a; rm c; test $PWD = $(pwd -P)");
            assert_eq!(out(store, "ls -A; cat d/*; echo elsewhere >e"), "d old kept gone");
            assert_eq!(resume(run), (Some(0), String::new()));
            assert_eq!(out(store, "ls -A; cat d/*; stat -c %a d"), "d e new kept 750");
            run_in(store, "d", &["dd", "if={}/a", "of={}/copy"]).succeeds();
            store.crash();
            assert_eq!(out(store, "cat d/copy; keelfs undo d >/dev/null; ls d"), "new a b");
            for (words, code) in [
                (&["sh", "-c", "rm a; exit 7"][..], 7),
                (&["sh", "-c", "rm a; kill -9 $$"], 137),
                (&["absent"], 127),
            ] {
                assert_eq!(run_in(store, "d", words).fails().status.code(), Some(code));
            }
            assert_eq!(out(store, "ls -A . d"), ".: d e d: a b");
            for (folder, words) in [
                ("", "a mount point"),
                ("e", "not a folder"),
                ("x/y", "does not exist"),
                ("..", "not in a keelfs mount"),
            ] {
                run_in(store, folder, &["true"]).fails().says(words);
            }
        });
    });
}

#[test]
fn a_result_is_kept_aside_if_the_folder_has_changed_or_either_has_a_writer() {
    need(&[]).run(|| {
        in_each_mode(|store| {
            out(store, "mkdir -p d/sub; echo old >d/sub/f; echo old >d/a");
            let set_aside = |run: Child, words: &str| {
                let (code, said) = resume(run);
                assert!(code == Some(1) && said.contains(words) && said.contains("d.result-1"), "{said}");
                assert_eq!(out(store, "cat d/a d.result-1/a; rm -r d.result-1; ls -A"), "old new d");
            };
            for change in ["echo more >>d/sub/f", "chmod 600 d/sub/f", "touch d/sub/g", "rm d/sub/g"] {
                let run = pause(store, "echo new >a");
                out(store, change);
                set_aside(run, "has changed meanwhile");
            }
            let (run, writer) = (pause(store, "echo new >a"), store.edit("d/sub/f"));
            set_aside(run, "open for writing");
            run_in(store, "d", &["true"]).fails().says("open for writing");
            drop(writer);
            let run = pause(store, "echo new >a; sleep 600 >log 2>&1 </dev/null & until test -e /proc/$!/fd/1 -a $(cat /proc/$!/comm) = sleep; do :; done");
            let group = pid_of(&run);
            set_aside(run, "open for writing");
            killpg(group, SIGKILL).unwrap();
            let (first, second) = (pause(store, "touch b"), pause(store, "echo new >a"));
            assert_eq!(resume(first).0, Some(0));
            set_aside(second, "replaced");
        });
    });
}

#[test]
fn a_reader_of_a_folder_that_is_replaced_again_and_again_finds_one_step_in_it() {
    need(&[]).run(|| {
        in_each_mode(|store| {
            let script = r#"mkdir work; step() { echo $1 >work/a; echo $1 >work/b; keelfs clone --replace work latest; }
                step 0; (for n in $(seq 30); do step $n; done; echo >done) &
                until test -e done; do test -d latest; (cd latest && cat a b | xargs) 2>/dev/null || :; done; wait $!"#;
            let seen = store.sh(script).succeeds().stdout;
            let pairs = Vec::from_iter(seen.lines().filter_map(|line| line.split_once(' ')));
            assert!(!pairs.is_empty() && pairs.iter().all(|(a, b)| a == b), "{seen}");
            store.sh("keelfs clone work latest").fails().says("the name is taken");
            store.crash();
            assert_eq!(out(store, "ls -A; cat latest/*; keelfs undo latest >/dev/null; cat latest/*"), "done latest work 30 30 29 29");
        });
    });
}

#[test]
fn a_run_takes_nothing_down_with_it_and_no_other_command_takes_it_down() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&["--history=1h"]);
        out(&store, "mkdir -p d/inner data; echo precious >data/f");
        run_in(&store, "d", &["sh", "-c", "mv ../data .; false"]).fails();
        assert_eq!(out(&store, "keelfs undo data >/dev/null; cat data/f"), "precious");
        let inner =
            start(run_in(&store, "d/inner", &["sh", "-c", "touch result; echo ready; cat"]));
        for command in ["keelfs run d -- true", "keelfs clone --replace data d"] {
            store.sh(command).fails().says("a run is under way");
        }
        assert_eq!(resume(inner).0, Some(0));
        assert_eq!(out(&store, "ls -A d/inner"), "result");
    });
}

#[test]
fn no_change_that_another_process_was_told_is_done_is_lost_to_a_run() {
    need(&[]).run(|| {
        in_each_mode(|store| {
            let script = "mkdir d; touch d/log acked
                (for n in $(seq 60); do (echo $n >>d/log) && echo $n >>acked; mkdir d/$n && echo $n/ >>acked; sleep .02; done; touch end) &
                until test -e end; do keelfs run d -- true && echo replaced; done
                { cat d/log; ls -p d | grep /; } | sort >found; sort acked | diff - found";
            store.sh(script).succeeds().says("replaced");
            assert!(out(store, "wc -l <acked").parse::<u32>().unwrap() > 100);
        });
    });
}

#[test]
fn ctrl_c_at_a_terminal_reaches_the_command_once() {
    need(&[Need::Tool("python3")]).run(|| {
        let script = r#"import os, pty, signal
job = "import signal as s; s.pthread_sigmask(s.SIG_BLOCK, [2]); open('half', 'w'); print('ready'); s.sigwait([2]); exit(4 if s.sigtimedwait([2], 1) else 3)"
pid, terminal = pty.fork()
if pid == 0:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    os.execvp("keelfs", ["keelfs", "run", "d", "--", "python3", "-c", job])
os.read(terminal, 100)
os.write(terminal, b"\3")
print(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]), os.listdir())"#;
        assert_eq!(TestStore::mounted(&[]).sh(r#"python3 -c "$1""#).arg(script).succeeds().stdout, "3 []\n");
    });
}
