//! Whole files, where the daemon has the writer's uid and still may not trace it.

use std::os::unix::process::CommandExt;
use std::process::Command;

use keelfs_tests::{HALF_WRITE, Need, Peer, Run, TestStore, User, need, open_fuse_to_users, sh};
use nix::sys::signal::Signal;

/// Any user can run this one, which a Python under root's home is not.
const PYTHON: &str = "/usr/bin/python3";

/// `test` gets a way to run a command as the daemon's user in another group.
fn with_another_gid(test: impl FnOnce(&TestStore, &dyn Fn(Command) -> Command)) {
    let fuse_conf = Need::Path("/etc/fuse.conf");
    need(&[Need::Root, Need::Tool("fusermount3"), fuse_conf, Need::Path(PYTHON)]).run(|| {
        open_fuse_to_users();
        sh("echo user_allow_other > fuse.conf; mount --bind fuse.conf /etc/fuse.conf").succeeds();
        let (user, gid) = (User::named("nobody"), User::named("daemon").gid);
        let mut store = TestStore::of_user(&user, &["--whole-files", "--allow-other"]);
        store.mount();
        store.sh("echo old > old").succeeds();
        assert_eq!(store.status()["unseen_writers"], false);
        test(&store, &|mut command| {
            user.runs(&mut command).gid(gid).current_dir(&store.mountpoint);
            command
        });
        let status = store.status();
        assert_eq!(status["unseen_writers"], true);
        let log = std::fs::read_to_string(status["log_file"].as_str().unwrap()).unwrap();
        assert_eq!(log.matches("CAP_SYS_PTRACE").count(), 1, "{log}");
    });
}

/// Writes "new" to `old` beside three other threads, prints "ready", and then does `ending`.
fn threaded_writer(ending: &str) -> Command {
    let script = format!(
        "import os, signal, threading, time
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
os.kill(os.getpid(), signal.SIGHUP)
for _ in range(3):
    threading.Thread(target=time.sleep, args=[600]).start()
os.write(os.open('old', os.O_WRONLY | os.O_TRUNC), b'new')
print('ready')
{ending}"
    );
    let mut command = Command::new(PYTHON);
    command.args(["-u", "-c", &script]);
    command
}

#[test]
fn a_killed_writer_of_another_group_publishes_nothing_and_is_warned_of() {
    with_another_gid(|store, in_other_group| {
        for signal in [Signal::SIGKILL, Signal::SIGTERM, Signal::SIGABRT] {
            for name in ["old", "new"] {
                let mut writer = Peer::start(in_other_group(sh(HALF_WRITE)).arg(name));
                writer.says("ready");
                writer.stop_with(signal);
            }
            store.holds("old", "old\n");
            store.lacks("new");
        }
        for signal in [Signal::SIGKILL, Signal::SIGTERM] {
            let mut writer = Peer::start(&mut in_other_group(threaded_writer("input()")));
            writer.says("ready");
            writer.stop_with(signal);
            store.holds("old", "old\n");
        }
    });
}

#[test]
fn a_program_with_threads_that_exits_without_closing_publishes_though_it_is_not_traced() {
    with_another_gid(|store, in_other_group| {
        // Which thread closes the files is a race.
        for _ in 0..20 {
            in_other_group(threaded_writer("os._exit(0)")).succeeds();
            store.holds("old", "new");
            store.sh("echo old > old").succeeds();
        }
    });
}
