//! Clients of the daemon are bounded, and never take what the store needs.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Stdio;

use keelfs_tests::{MIB, Run, TestStore, need, noise, sh, wait_until};

#[test]
fn watchers_beyond_the_bound_are_refused_and_writes_and_commands_go_on() {
    need(&[]).run(|| {
        let store = TestStore::new(&[]);
        sh(r#"ulimit -n 1024; keelfs mount "$@""#)
            .arg(&store.path)
            .arg(&store.mountpoint)
            .succeeds();
        let watch = || {
            store.on_mount(&["watch"]).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap()
        };
        let mut watchers: Vec<_> = (0..520).map(|_| watch()).collect();
        wait_until("all but 64 are refused", || {
            watchers.retain_mut(|watcher| watcher.try_wait().unwrap().is_none());
            watchers.len() <= 64
        });
        while watchers.len() < 64 {
            watchers.push(watch());
        }
        let one_more = || store.on_mount(&["watch", "--no-follow"]).outcome();
        wait_until("every seat is taken", || !one_more().status.success());
        one_more().says("already has 64 `keelfs watch` clients").says("ulimit -n");
        (0..40).for_each(|number| store.put(&format!("file{number}"), noise(number, MIB)));
        assert_eq!(store.status()["state"], "serving");
        for mut watcher in watchers {
            watcher.kill().unwrap();
            watcher.wait().unwrap();
        }
        wait_until("a seat is free", || one_more().status.success());
    });
}

#[test]
fn idle_connections_are_closed_to_make_way_for_a_scrape() {
    need(&[]).run(|| {
        let _store = TestStore::mounted(&["--metrics-listen", "9567"]);
        let connect = || TcpStream::connect("127.0.0.1:9567").unwrap();
        let idle: Vec<_> = (0..100).map(|_| connect()).collect();
        let (mut scrape, mut answer) = (connect(), String::new());
        scrape.write_all(b"GET /metrics HTTP/1.1\r\n\r\n").unwrap();
        scrape.read_to_string(&mut answer).unwrap();
        assert!(answer.contains("keelfs_objects 0"), "{answer}");
        // The scrape did not have to wait until those before it had timed out.
        let is_open = |mut stream: &TcpStream| {
            stream.set_nonblocking(true).unwrap();
            stream.read(&mut [0]).is_err()
        };
        assert!(!is_open(&idle[0]) && is_open(&idle[99]));
    });
}
