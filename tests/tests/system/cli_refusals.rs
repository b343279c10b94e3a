//! Bad input gets one line that names the path and the cause, a non-zero exit, and no change on disk.

use std::fs::{self, File};
use std::net::TcpListener;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use keelfs_tests::{
    Need, Outcome, Run, TestStore, User, fingerprint, keelfs, mounts, need, open_fuse_to_users,
    scratch, sh,
};
use nix::sys::signal::{Signal, kill};

/// The sandbox's own output grows, and a mounted store may write while it is idle.
fn tree() -> String {
    sh("find . -xdev -name output -o -name wal -prune -o -print | sort").succeeds().stdout
}

#[track_caller]
fn refused(command: &mut Command, path: impl AsRef<Path>, cause: &str) -> Outcome {
    let before = (tree(), fs::read("/proc/self/mounts").unwrap());
    let outcome = command.fails();
    outcome.says(path.as_ref().to_str().unwrap()).says(cause);
    assert_eq!(outcome.text().lines().count(), 1, "{outcome}");
    assert!(before == (tree(), fs::read("/proc/self/mounts").unwrap()), "a change by {outcome}");
    outcome
}

fn unmounted() -> TestStore {
    let mut store = TestStore::mounted(&[]);
    fs::write(store.at("kept"), "whole").unwrap();
    store.unmount();
    store
}

#[test]
fn a_store_in_use_is_refused_with_its_daemon_and_mount_point() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        refused(store.on_store(&["mount"]).arg("new/point"), &store.path, "in use")
            .says(&format!("pid {}", store.pid()))
            .says(store.mountpoint.to_str().unwrap());
        refused(&mut store.on_store(&["check"]), &store.path, "in use");
        fs::write(store.at("still"), "serving").unwrap();
    });
}

#[test]
fn a_folder_that_is_no_store_is_refused_by_every_command() {
    need(&[]).run(|| {
        sh("mkdir photos; echo cat >photos/cat.jpg").succeeds();
        let photos = "photos";
        refused(&mut keelfs(["mount", photos, "new/point"]), photos, "store");
        refused(&mut keelfs(["salvage", photos, "rescued"]), photos, "store");
        for command in ["status", "check", "log", "sync", "unmount", "scrub", "watch"] {
            refused(&mut keelfs([command, photos]), photos, "store");
            refused(&mut keelfs([command, "absent"]), "absent", "");
        }
    });
}

#[test]
fn a_mount_point_given_for_a_store_is_called_one() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        let rekey = "rekey --key-file old --new-key-file new";
        for command in ["check", "check --repair", "log", rekey] {
            let mut command = keelfs(command.split(' '));
            refused(command.arg(&store.mountpoint), &store.mountpoint, "is a mount point");
        }
        refused(store.on_mount(&["salvage"]).arg("out"), &store.mountpoint, "is a mount point");
    });
}

#[test]
fn unmounting_a_store_that_is_not_mounted_does_not_advise_a_mount() {
    need(&[]).run(|| {
        let store = unmounted();
        refused(&mut store.on_store(&["unmount"]), &store.path, "is not mounted\n");
    });
}

#[test]
fn a_mount_point_that_is_a_file_or_holds_files_is_refused() {
    need(&[]).run(|| {
        sh("mkdir full; touch file full/file; ln -s loop loop").succeeds();
        refused(&mut keelfs(["mount", "store", "file"]), "file", "not a folder");
        refused(&mut keelfs(["mount", "store", "full"]), "full", "not empty");
        refused(&mut keelfs(["mount", "store", "loop"]), "loop", "symbolic links");
        refused(&mut keelfs(["mount", "file", "point"]), "file", "");
        keelfs(["mount", "store", "full", "-o", "nonempty"]).succeeds();
        assert!(!Path::new("full/file").exists());
    });
}

#[test]
fn a_mount_point_that_is_mounted_is_refused() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        refused(&mut store.mount_command(), &store.mountpoint, "already mounted");
        refused(&mut store.on_mount(&["mount", "other"]), &store.mountpoint, "already mounted");
        sh("mkdir memory; mount -t tmpfs tmpfs memory").succeeds();
        refused(&mut keelfs(["mount", "other", "memory"]), "memory", "already mounted");
        refused(&mut keelfs(["unmount", "memory"]), "memory", "keelfs mount");
    });
}

#[test]
fn swapped_arguments_are_refused() {
    need(&[]).run(|| {
        let store = unmounted();
        let before = fingerprint(&store.path);
        refused(store.on_mount(&["mount"]).arg(&store.path), &store.path, "swapped");
        assert_eq!(fingerprint(&store.path), before);
    });
}

#[test]
fn a_store_and_its_mount_point_may_not_hold_each_other() {
    need(&[]).run(|| {
        fs::create_dir("point").unwrap();
        symlink("point", "alias").unwrap();
        refused(&mut keelfs(["mount", "alias/store", "point"]), "point/store", "inside its own");
        refused(&mut keelfs(["mount", "point", "alias/inner"]), "point/inner", "inside the store");
        refused(&mut keelfs(["mount", "point", "alias/"]), "point", "both");
    });
}

#[test]
fn only_a_writable_keelfs_mount_or_the_create_option_creates_a_store() {
    need(&[]).run(|| {
        sh("mkdir point empty").succeeds();
        for store in ["absent", "empty"] {
            refused(&mut keelfs([store, "point", "-o", "rw"]), store, "-o create");
            refused(&mut keelfs(["mount", "--read-only", store, "point"]), store, "");
        }
        keelfs(["absent", "point", "-o", "rw,create"]).succeeds().says("created");
    });
}

#[test]
fn a_bad_option_or_value_is_named() {
    need(&[]).run(|| {
        for option in ["alow_other", "durability=fast", "memory=lots", "strict=no"] {
            let mut mount = keelfs(["mount", "store", "point", "-o", &format!("rw,{option}")]);
            assert_eq!(refused(&mut mount, option, "option").status.code(), Some(2));
        }
        fs::write("short.key", "abcd\n").unwrap();
        for (key, cause) in
            [("short.key", "32 bytes"), ("/dev/zero", "32 bytes"), ("no.key", "No such")]
        {
            refused(&mut keelfs(["mount", "--key-file", key, "store", "point"]), key, cause);
        }
        let taken = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = taken.local_addr().unwrap().to_string();
        let mut mount = keelfs(["mount", "--metrics-listen", &address, "store", "point"]);
        refused(&mut mount, &address, "in use");
    });
}

#[test]
fn a_busy_unmount_names_the_processes_and_leaves_the_mount() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        fs::write(store.at("held"), "whole").unwrap();
        let sleep = || {
            let mut sleep = Command::new("sleep");
            sleep.arg("600");
            sleep
        };
        let by_file = sleep().stdin(File::open(store.at("held")).unwrap()).spawn().unwrap();
        let by_folder = sleep().current_dir(&store.mountpoint).spawn().unwrap();
        let outcome = refused(&mut store.on_mount(&["unmount"]), &store.mountpoint, "busy");
        for mut holder in [by_file, by_folder] {
            outcome.says(&format!("sleep (pid {})", holder.id()));
            holder.kill().unwrap();
            holder.wait().unwrap();
        }
        assert_eq!(fs::read(store.at("held")).unwrap(), b"whole");
        store.unmount();
        assert!(mounts(&store.mountpoint).is_empty());
    });
}

#[test]
fn a_dead_mount_is_explained_and_unmount_clears_it() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        store.kill();
        store.on_mount(&["status"]).fails().says("gone").says(store.path.to_str().unwrap());
        store.unmount();
        assert!(mounts(&store.mountpoint).is_empty());
    });
}

#[test]
fn the_mount_of_a_stopped_daemon_is_not_taken_for_dead() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        kill(store.pid(), Signal::SIGSTOP).unwrap();
        store.on_mount(&["mount", "other"]).fails().says("already mounted");
        kill(store.pid(), Signal::SIGCONT).unwrap();
        fs::write(store.at("still"), "serving").unwrap();
    });
}

#[test]
fn a_missing_fuse_device_says_what_to_do() {
    need(&[]).run(|| {
        sh("mkdir dev; touch dev/null; mount --bind /dev/null dev/null; mount --rbind dev /dev")
            .succeeds();
        refused(&mut keelfs(["mount", "store", "point"]), "/dev/fuse", "modprobe fuse");
    });
}

#[test]
fn an_ordinary_user_is_told_what_to_install_or_set() {
    need(&[Need::Root, Need::Tool("fusermount3"), Need::Path("/etc/fuse.conf")]).run(|| {
        let user = User::named("nobody");
        let store = TestStore::of_user(&user, &[]);
        open_fuse_to_users();
        refused(store.mount_command().env("PATH", "/absent"), "fusermount3", "install");
        sh("echo '#user_allow_other' >conf; mount --bind conf /etc/fuse.conf").succeeds();
        refused(store.mount_command().arg("--allow-other"), "/etc/fuse.conf", "user_allow_other");
        fs::create_dir("roots").unwrap();
        refused(store.on_store(&["mount"]).arg("roots"), "roots", "may write");

        // What fusermount3 prints when AppArmor denies the mount point.
        let denial = r#"[ "$1" = --version ] && exit
            echo "fusermount3: mount failed: Permission denied" >&2; exit 1"#;
        sh(r#"mkdir mock; printf '#!/bin/sh\n%s\n' "$1" >mock/fusermount3; chmod +x mock/*"#)
            .arg(denial)
            .succeeds();
        let mut mount = store.mount_command();
        refused(mount.env("PATH", scratch().join("mock")), &store.mountpoint, "AppArmor");

        // This is the sandbox's own node, not the machine's.
        sh("chmod 600 dev1/fuse").succeeds();
        refused(&mut store.mount_command(), "/dev/fuse", "chmod 666");
    });
}

#[test]
fn a_store_of_a_newer_format_is_refused_and_left_alone() {
    need(&[]).run(|| {
        let mut store = keelfs_tests::TestStore::mounted(&[]);
        store.unmount();
        let path = store.path.join("header");
        let mut header = std::fs::read(&path).unwrap();
        for block in header.chunks_mut(4096) {
            block[8] = 3;
            let crc = keelfs_wal::crc32c(&block[..4092]);
            block[4092..].copy_from_slice(&crc.to_le_bytes());
        }
        std::fs::write(&path, header).unwrap();
        let before = keelfs_tests::fingerprint(&store.path);
        let mut mount = keelfs_tests::keelfs(["mount"]);
        let refusal = mount.arg(&store.path).arg(&store.mountpoint).output().unwrap();
        let message = String::from_utf8_lossy(&refusal.stderr);
        assert!(!refusal.status.success() && message.contains("has format 3"), "{message}");
        assert_eq!(keelfs_tests::fingerprint(&store.path), before);
    });
}
