//! Mounting as an operator does it: options, mount(8), fstab and signals.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};
use std::time::{Duration, SystemTime};

use keelfs_tests::{
    Need, Run, TestStore, binary, errno, fingerprint, has_ended, mounts, need, noise, pid_of,
    scratch, sh, wait_until,
};
use nix::errno::Errno;
use nix::mount::umount;
use nix::sys::signal::{Signal, kill};

/// Puts the mount helper into the sandbox's /sbin, as the package does.
fn install_helper() {
    sh(r#"mkdir helpers; ln -s "$1" helpers/mount.fuse.keelfs
        mount -t tmpfs tmpfs /run
        mount -t overlay -o lowerdir=helpers:/sbin/ overlay /sbin/"#)
    .arg(binary())
    .succeeds();
}

fn options(store: &TestStore) -> Vec<String> {
    let line = mounts(&store.mountpoint).pop().expect("it is not mounted");
    line.split(' ').nth(3).unwrap().split(',').map(String::from).collect()
}

#[track_caller]
fn assert_options(store: &TestStore, present: &str, absent: &str) {
    let options = options(store);
    let has = |option: &str| options.iter().any(|it| it == option);
    assert!(present.split(',').all(has) && !absent.split(',').any(has), "{options:?}");
}

fn in_foreground(store: &TestStore) -> Child {
    let daemon = store.mount_command().arg("--foreground").spawn().unwrap();
    wait_until("it serves", || store.on_mount(&["sync"]).outcome().status.success());
    daemon
}

/// Moves one folder of an unmounted store onto a second mount, which [`stall`] can then stop.
fn slow_disk_for(store: &TestStore, folder: &str) -> TestStore {
    let disk = TestStore::mounted(&[]);
    disk.sh(r#"cp -a "$1" folder; mount --bind folder "$1""#)
        .arg(store.path.join(folder))
        .succeeds();
    disk
}

fn stall(disk: &TestStore) {
    kill(disk.pid(), Signal::SIGSTOP).unwrap();
    let mut running = sh(r#"grep -L 'State:.T' /proc/$1/task/*/status"#);
    running.arg(disk.pid().to_string());
    wait_until("every thread has stopped", || running.outcome().stdout.is_empty());
}

#[test]
fn the_default_is_nosuid_and_nodev_with_permissions_checked() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        assert_options(&store, "rw,nosuid,nodev,relatime,default_permissions", "allow_other");
        let store = TestStore::mounted(&["-o", "suid,dev,noexec,noatime,allow_other"]);
        assert_options(&store, "noexec,noatime,allow_other,default_permissions", "nosuid,nodev");
    });
}

#[test]
fn a_mount_under_another_name_and_type_is_still_found_and_cleared() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&["-o", "fsname=TAG,subtype="]);
        store.crash();
        let lines = mounts(&store.mountpoint);
        assert_eq!(lines.len(), 1);
        assert!(lines[0].starts_with(&format!("TAG {} fuse ", store.mountpoint.display())));
        store.unmount();
    });
}

#[test]
fn an_fstab_line_mounts_remounts_and_unmounts() {
    need(&[Need::Root]).run(|| {
        install_helper();
        let store = TestStore::new(&[]);
        let (path, point) = (store.path.display(), store.mountpoint.display());
        let options = "create,noatime,noexec,allow_other,nofail,_netdev,x-systemd.mount-timeout=0,\
                       durability=sync,memory=64M,whole_files";
        fs::write("fstab", format!("{path} {point} fuse.keelfs {options} 0 0\n")).unwrap();
        sh("mount -a -T fstab; mount -a -T fstab").succeeds();
        assert_eq!(mounts(&store.mountpoint).len(), 1);
        assert_options(&store, "rw,nosuid,nodev,noexec,noatime,allow_other", "relatime");
        fs::write(store.at("file"), "whole").unwrap();

        sh(r#"mount -o remount,ro "$1""#).arg(&store.mountpoint).succeeds();
        assert_eq!(errno(fs::write(store.at("other"), "")), Errno::EROFS);
        assert_eq!(store.status()["state"], "read-only");
        sh(r#"mount -o remount,rw "$1""#).arg(&store.mountpoint).succeeds();
        assert_options(&store, "rw,nosuid,nodev,noexec,noatime", "ro");
        fs::write(store.at("other"), "").unwrap();

        sh(r#"cd "$1"; touch -ad @0 file; mount -o remount,strictatime "$1"
            dd if=file iflag=nocache count=0; cat file"#)
        .arg(&store.mountpoint)
        .succeeds();
        assert_ne!(
            fs::metadata(store.at("file")).unwrap().accessed().unwrap(),
            SystemTime::UNIX_EPOCH
        );

        sh(r#"umount "$2"; mount -t fuse.keelfs "$1" "$2" -o ro; grep -q whole "$2/file""#)
            .args([&store.path, &store.mountpoint])
            .succeeds();
        sh(r#"mount -o remount,rw "$1""#).arg(&store.mountpoint).fails().says("read-only");
        sh("mkdir point; mount -t fuse.keelfs store point -o bogus").fails().says("'bogus'");
    });
}

#[test]
fn mount_reaches_a_program_that_was_installed_without_its_helper() {
    need(&[Need::Root, Need::Path("/sbin/mount.fuse")]).run(|| {
        // mount(8) gives its helpers no PATH, so only the shell's standard folders count.
        sh("mount --bind bin /usr/local/bin; mkdir 'my files'
            mount -n -t fuse.keelfs 'my store' 'my files' -o create
            echo whole >'my files/file'; umount -n 'my files'")
        .succeeds();
    });
}

#[test]
fn the_atime_options_reach_the_files() {
    need(&[]).run(|| {
        let future = SystemTime::now() + Duration::from_secs(3600);
        for (option, start, moves) in [
            ("noatime", SystemTime::UNIX_EPOCH, false),
            ("relatime", SystemTime::UNIX_EPOCH, true),
            ("relatime", future, false),
            ("strictatime", future, true),
        ] {
            let mut store = TestStore::mounted(&["-o", option]);
            fs::write(store.at("file"), "whole").unwrap();
            let times = fs::FileTimes::new().set_accessed(start);
            File::open(store.at("file")).unwrap().set_times(times).unwrap();
            store.remount();
            fs::read(store.at("file")).unwrap();
            store.remount();
            let accessed = fs::metadata(store.at("file")).unwrap().accessed().unwrap();
            assert_eq!(accessed != start, moves, "{option}");
        }
    });
}

#[test]
fn a_mount_straight_after_a_plain_umount_waits_for_the_old_daemon() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&["--durability", "async"]);
        for round in 0..10 {
            let bytes = noise(round, 4 << 20);
            fs::write(store.at("file"), &bytes).unwrap();
            umount(&store.mountpoint).unwrap();
            store.mount();
            assert!(fs::read(store.at("file")).unwrap() == bytes);
        }
    });
}

#[test]
fn a_mount_says_that_it_waits_for_a_daemon_that_is_slow_to_close() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        store.unmount();
        let disk = slow_disk_for(&store, "wal");
        store.mount();
        stall(&disk);
        fs::create_dir(store.at("last")).unwrap();
        umount(&store.mountpoint).unwrap();
        assert_eq!(store.on_store(&["status", "--json"]).succeeds().json()["state"], "closing");

        let mut mount = store.mount_command().stderr(Stdio::piped()).spawn().unwrap();
        let mut said = BufReader::new(mount.stderr.take().unwrap()).lines();
        assert!(
            said.next().unwrap().unwrap().contains(&format!("waiting for pid {}", store.pid()))
        );
        kill(disk.pid(), Signal::SIGCONT).unwrap();
        assert!(mount.wait().unwrap().success());
        assert!(store.at("last").is_dir());
    });
}

#[test]
fn unmount_returns_once_the_daemon_has_ended_even_if_copies_of_the_mount_remain() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        sh(r#"mkdir bound; mount --bind "$1" bound"#).arg(&store.mountpoint).succeeds();
        let mut other = sh("exec unshare -m sh -c 'touch copied; exec sleep 600'").spawn().unwrap();
        wait_until("another namespace has a copy", || fs::exists("copied").unwrap());
        let daemon = store.pid();
        store.unmount();
        assert!(has_ended(daemon));
        assert!(mounts(&scratch().join("bound")).is_empty());
        other.kill().unwrap();
        other.wait().unwrap();
    });
}

#[test]
fn a_signal_finishes_commits_unmounts_a_busy_mount_and_exits_with_zero() {
    need(&[]).run(|| {
        let mut store = TestStore::new(&["--durability", "async"]);
        for signal in [Signal::SIGTERM, Signal::SIGINT] {
            let mut daemon = in_foreground(&store);
            fs::write(store.at(signal.as_str()), "whole").unwrap();
            let _busy = File::open(store.at(signal.as_str())).unwrap();
            kill(pid_of(&daemon), signal).unwrap();
            assert_eq!(daemon.wait().unwrap().code(), Some(0));
            assert!(mounts(&store.mountpoint).is_empty());
        }
        store.mount();
        assert_eq!(store.sh("cat SIGTERM SIGINT").succeeds().stdout, "wholewhole");
    });
}

#[test]
fn a_read_only_mount_changes_no_byte_of_the_store() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        fs::write(store.at("file"), "whole").unwrap();
        store.kill();
        let before = fingerprint(&store.path);
        store.flags = vec!["--read-only".into()];
        store.mount();
        assert_eq!(store.status()["state"], "read-only");
        assert_eq!(fs::read(store.at("file")).unwrap(), b"whole");
        store.on_mount(&["scrub"]).succeeds();
        store.on_mount(&["vacuum"]).fails().says("read-only");
        store.on_mount(&["quarantine", "empty"]).fails().says("read-only");
        store.unmount();
        assert_eq!(fingerprint(&store.path), before);
    });
}

#[test]
fn a_recovery_that_is_held_up_shows_in_the_status_and_ends_on_sigterm() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        fs::write(store.at("file"), "whole").unwrap();
        store.unmount();
        let disk = slow_disk_for(&store, "data");
        stall(&disk);

        let mut daemon = store.mount_command().arg("--foreground").spawn().unwrap();
        let listens =
            || fs::read_to_string("/proc/net/unix").unwrap().matches("@keelfs/store/").count();
        wait_until("both daemons listen", || listens() == 2);
        let status = store.on_store(&["status", "--json"]).succeeds().json();
        assert_eq!((&status["state"], &status["pid"]), (&"recovering".into(), &daemon.id().into()));
        store.on_store(&["sync"]).fails().says("recovering");
        store.on_store(&["mount"]).arg("other").fails().says("in use");
        kill(pid_of(&daemon), Signal::SIGTERM).unwrap();
        assert_eq!(daemon.wait().unwrap().code(), Some(0));
        assert!(mounts(&store.mountpoint).is_empty());

        kill(disk.pid(), Signal::SIGCONT).unwrap();
        umount(&store.path.join("data")).unwrap();
        store.mount();
        assert_eq!(fs::read(store.at("file")).unwrap(), b"whole");
    });
}
