//! The promise for a user with no privilege, who mounts through fusermount3.

use keelfs_tests::{
    HALF_WRITE, Need, Peer, Run, TestStore, User, mounts, need, open_fuse_to_users,
};
use nix::sys::signal::Signal;

fn as_a_user(flags: &[&str], test: impl FnOnce(&mut TestStore)) {
    need(&[Need::Root, Need::Tool("fusermount3"), Need::Path("/usr/include/linux")]).run(|| {
        open_fuse_to_users();
        let mut store = TestStore::of_user(&User::named("nobody"), flags);
        store.mount();
        test(&mut store);
        store.unmount();
        assert_eq!(mounts(&store.mountpoint), [""; 0]);
        store.on_store(&["check"]).succeeds();
    });
}

/// A process of the store's user that has written "half" to `name` and holds it open.
fn half_write(store: &TestStore, name: &str) -> Peer {
    let mut writer = Peer::start(store.sh(HALF_WRITE).arg(name));
    writer.says("ready");
    writer
}

#[test]
fn a_user_finds_closed_files_whole_after_a_kill() {
    as_a_user(&[], |store| {
        store.sh("cp -a /usr/include/linux .; echo old > old; echo gone > gone").succeeds();
        let writers = ["old", "new"].map(|name| half_write(store, name));
        store.sh("rm gone; echo last > last").succeeds();
        store.crash();
        for writer in writers {
            writer.stop_with(Signal::SIGKILL);
        }
        let found = store.sh("diff -r /usr/include/linux linux; ls; cat old last").succeeds();
        assert_eq!(found.stdout, "last\nlinux\nold\nold\nlast\n");
    });
}

#[test]
fn a_users_killed_writer_publishes_nothing_under_whole_files() {
    as_a_user(&["--whole-files"], |store| {
        store.sh("echo old > old").succeeds();
        for name in ["old", "new"] {
            half_write(store, name).stop_with(Signal::SIGKILL);
        }
        store.on_mount(&["sync"]).succeeds();
        store.crash();
        assert_eq!(store.sh("ls; cat old").succeeds().stdout, "old\nold\n");
    });
}

#[test]
fn a_user_snapshots_clones_and_rolls_back() {
    as_a_user(&[], |store| {
        let script = r#"echo first > file; cd ..
            keelfs snapshot create "$1" one
            echo second > "$1/file"
            keelfs snapshot rollback "$1" one
            keelfs clone "$1/.snapshots/one/file" "$1/copy""#;
        store.sh(script).arg(&store.mountpoint).succeeds();
        store.crash();
        assert_eq!(store.sh("cat file copy").succeeds().stdout, "first\nfirst\n");
    });
}
