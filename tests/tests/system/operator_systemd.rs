//! The systemd unit, and what the daemon tells a service manager.

use std::fs;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use keelfs_tests::{Need, Run, TestStore, binary, keelfs, need, pid_of, scratch, sh, wait_until};
use nix::sys::signal::{Signal, kill};

const UNIT: &str = include_str!("../../../packaging/keelfs@.service");

#[test]
fn systemd_is_given_more_time_and_then_told_that_the_mount_is_ready() {
    need(&[]).run(|| {
        let store = TestStore::new(&["--foreground"]);
        let path = scratch().join("notify");
        for (name, address) in [
            (path.to_str().unwrap(), SocketAddr::from_pathname(&path)),
            ("@notify", SocketAddr::from_abstract_name("notify")),
        ] {
            let socket = UnixDatagram::bind_addr(&address.unwrap()).unwrap();
            let next_with = |field: &str| loop {
                let mut message = [0; 4096];
                let length = socket.recv(&mut message).unwrap();
                let message = String::from_utf8_lossy(&message[..length]).into_owned();
                if message.lines().any(|line| line.starts_with(field)) {
                    break message;
                }
            };
            let mut daemon = store.mount_command().env("NOTIFY_SOCKET", name).spawn().unwrap();
            assert!(next_with("EXTEND_TIMEOUT_USEC=").contains("--verify read"));
            assert!(next_with("READY=1").contains(&format!("MAINPID={}", daemon.id())));
            assert_eq!(store.status()["state"], "serving");
            kill(pid_of(&daemon), Signal::SIGTERM).unwrap();
            next_with("STOPPING=1");
            assert!(daemon.wait().unwrap().success());
        }
    });
}

#[test]
fn the_systemd_unit_is_valid_and_its_command_mounts() {
    need(&[Need::Tool("systemd-analyze")]).run(|| {
        let unit = UNIT.replace("/usr/bin/keelfs", binary().to_str().unwrap());
        fs::write("keelfs@data.service", &unit).unwrap();
        let verify = "systemd-analyze verify --man=no ./keelfs@data.service";
        let outcome = sh(verify).succeeds();
        assert!(!outcome.text().contains("keelfs"), "{outcome}");

        let command = unit.lines().find_map(|line| line.strip_prefix("ExecStart=")).unwrap();
        let mut daemon = sh(command)
            .envs([("STORE", "store"), ("MOUNTPOINT", "point"), ("OPTIONS", "create,noatime")])
            .spawn()
            .unwrap();
        wait_until("it serves", || keelfs(["unmount", "point"]).outcome().status.success());
        assert!(daemon.wait().unwrap().success());
    });
}
