//! However a daemon ends, no caller is left waiting on a connection that nobody serves.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::process::Child;
use std::time::Duration;

use keelfs_tests::{
    MIB, Peer, Run, TestStore, close, has_ended, mounts, need, noise, pid_of, python, wait_until,
};
use nix::mount::{MsFlags, mount};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

/// Keeps the pages of `f` dirty, while a child keeps writing it past the page cache.
const MAP_AND_FILL: &str = "import mmap, os
filler = os.open('f', os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
os.pwrite(filler, bytes(1 << 20), 0)
os.fsync(filler)
if os.fork() == 0:
    while True:
        os.pwrite(filler, b'x' * (1 << 20), 0)
with open('f', 'r+b') as file:
    pages = mmap.mmap(file.fileno(), 0)
    for turn in range(1 << 60):
        pages[::4096] = bytes([turn % 256]) * 256
        os.fstatvfs(file.fileno())
        if turn == 20:
            print('ready')";

/// Four processes make files in one folder, whose lock each holds while it waits for an answer.
const CHURN: &str = "import os
os.fork(), os.fork()
for turn in range(1 << 60):
    with open(f'{os.getpid()}-{turn}', 'wb') as file:
        file.write(bytes(20_000))
    if turn == 40:
        os.write(1, b'ready\\n')";

fn couriers() -> Vec<Pid> {
    let pids = fs::read_dir("/proc")
        .unwrap()
        .filter_map(|it| it.unwrap().file_name().to_str()?.parse().ok());
    let is_courier =
        |pid: &Pid| fs::read(format!("/proc/{pid}/comm")).is_ok_and(|it| it == b"fuse-courier\n");
    pids.map(Pid::from_raw).filter(is_courier).filter(|pid| !has_ended(*pid)).collect()
}

/// `end` ends the daemon, and must leave all of `script`'s processes to fail and exit.
fn ends_under_load(flags: &[&str], script: &str, end: impl Fn(&mut TestStore)) {
    let mut store = TestStore::new(flags);
    for _ in 0..6 {
        store.mount();
        let mut script = python(script);
        let mut clients =
            Peer::start(script.current_dir(&store.mountpoint).stderr(std::process::Stdio::null()));
        clients.says("ready");
        end(&mut store);
        while clients.line().is_some() {}
        wait_until("the couriers have ended", || couriers().is_empty());
    }
}

#[test]
fn a_daemon_ends_and_frees_its_callers_while_one_fills_a_file_that_another_has_mapped() {
    need(&[]).run(|| {
        for signal in [Signal::SIGKILL, Signal::SIGTERM] {
            ends_under_load(&[], MAP_AND_FILL, |store| store.stop_with(signal));
        }
    });
}

#[test]
fn a_daemon_ends_and_frees_its_callers_in_the_middle_of_eviction() {
    need(&[]).run(|| ends_under_load(&["--cache", "1M"], CHURN, TestStore::kill));
}

#[test]
fn unmount_frees_the_callers_of_a_daemon_that_was_killed_with_its_couriers() {
    need(&[]).run(|| {
        ends_under_load(&[], MAP_AND_FILL, |store| {
            kill(store.pid(), Signal::SIGSTOP).unwrap();
            couriers().into_iter().for_each(|courier| kill(courier, Signal::SIGKILL).unwrap());
            store.kill();
            store.on_mount(&["unmount"]).succeeds().says("cleared");
        });
    });
}

#[test]
fn a_courier_that_is_killed_is_replaced_and_no_notice_is_lost() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        store.put("file", noise(1, MIB));
        store.on_mount(&["snapshot", "create"]).arg("old").succeeds();
        store.put("file", noise(2, MIB));
        store.holds("file", noise(2, MIB));
        wait_until("all couriers run", || couriers().len() == 3);
        couriers().into_iter().for_each(|courier| kill(courier, Signal::SIGKILL).unwrap());
        store.on_mount(&["snapshot", "rollback"]).arg("old").succeeds();
        store.holds("file", noise(1, MIB));
        assert!(!couriers().is_empty());
    });
}

#[test]
fn a_close_waits_for_a_courier_that_is_only_slow_so_no_replaced_page_is_read_after_it() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&["--whole-files"]);
        store.put("file", noise(1, 200_000));
        let writer = store.edit("file");
        writer.read_exact_at(&mut [0; 200_000], 0).unwrap();
        let rewrite = store.begin("file", noise(2, 4098));
        wait_until("all couriers run", || couriers().len() == 3);
        let signal_all = |signal| couriers().into_iter().for_each(|it| kill(it, signal).unwrap());
        signal_all(Signal::SIGSTOP);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                std::thread::sleep(Duration::from_secs(3));
                signal_all(Signal::SIGCONT);
            });
            close(rewrite).unwrap();
            writer.write_all_at(b"more", 4098).unwrap();
            assert_eq!(writer.read_at(&mut [0; 9000], 50_000).unwrap(), 0);
        });
    });
}

/// A mount of the store whose device is open and never read, and a caller that waits on it.
fn leave_unserved(store: &TestStore) -> (File, Child) {
    let device = File::options().read(true).write(true).open("/dev/fuse").unwrap();
    let data = format!("fd={},rootmode=40000,user_id=0,group_id=0", device.as_raw_fd());
    mount(
        Some(&store.path),
        &store.mountpoint,
        Some("fuse.keelfs"),
        MsFlags::empty(),
        Some(&*data),
    )
    .unwrap();
    (device, keelfs_tests::sh(r#"exec ls "$1" 2>&-"#).arg(&store.mountpoint).spawn().unwrap())
}

#[test]
fn mount_and_unmount_clear_a_connection_that_nobody_serves() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        store.put("file", "kept");
        store.unmount();
        let (_device, mut caller) = leave_unserved(&store);
        store.on_mount(&["unmount"]).succeeds().says("cleared");
        assert!(!caller.wait().unwrap().success() && mounts(&store.mountpoint).is_empty());

        let (_device, mut caller) = leave_unserved(&store);
        store.mount();
        wait_until("the caller has its error", || has_ended(pid_of(&caller)));
        assert!(!caller.wait().unwrap().success() && mounts(&store.mountpoint).len() == 1);
        store.holds("file", "kept");
    });
}
