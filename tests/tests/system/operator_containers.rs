//! Clients in other mount and pid namespaces than the daemon's.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use keelfs_tests::{Run, TestStore, need, scratch, sh, wait_until};

#[test]
fn a_container_that_binds_the_parent_as_a_slave_outlives_a_daemon_restart() {
    need(&[]).run(|| {
        sh("mkdir -p parent/files volume; mount --bind parent parent; mount --make-shared parent")
            .succeeds();
        let mut store = TestStore::new(&[]);
        store.mountpoint = scratch().join("parent/files");
        store.mount();

        let inside = r#"mount --rbind parent volume; mount --make-rslave volume
            while read -r word; do echo "$word" >"volume/files/$word"; echo volume/files/*; done"#;
        let mut container = sh(r#"unshare -m -p -f --mount-proc --propagation slave sh -euc "$1""#)
            .arg(inside)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut orders = container.stdin.take().unwrap();
        let mut answers = BufReader::new(container.stdout.take().unwrap()).lines();
        let mut write = |word: &str| {
            writeln!(orders, "{word}").unwrap();
            answers.next().unwrap().unwrap().replace("volume/files/", "")
        };
        assert_eq!(write("a"), "a");
        store.crash();
        assert_eq!(write("b"), "a b");
        store.remount();
        assert_eq!(write("c"), "a b c");
        drop(orders);
        assert!(container.wait().unwrap().success());
        assert_eq!(store.sh("cat a b c").succeeds().stdout, "a\nb\nc\n");
    });
}

#[test]
fn a_client_whose_pids_the_daemon_cannot_see_gets_durable_closes_and_a_warning() {
    need(&[]).run(|| {
        let mut store = TestStore::new(&["--whole-files", "--foreground"]);
        let mount = store.mount_command();
        let mut daemon = sh(r#"exec unshare -p -f --kill-child "$@""#)
            .arg(mount.get_program())
            .args(mount.get_args())
            .spawn()
            .unwrap();
        wait_until("it serves", || store.on_mount(&["sync"]).outcome().status.success());
        assert_eq!(store.status()["unseen_writers"], false);
        fs::write(store.at("file"), "whole").unwrap();
        assert_eq!(store.status()["unseen_writers"], true);
        store.on_mount(&["status"]).succeeds().says("killed");

        daemon.kill().unwrap();
        daemon.wait().unwrap();
        wait_until("the mount is dead", || nix::sys::statfs::statfs(&store.mountpoint).is_err());
        store.flags.clear();
        store.mount();
        assert_eq!(fs::read(store.at("file")).unwrap(), b"whole");
    });
}
