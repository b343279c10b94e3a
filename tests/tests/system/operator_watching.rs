//! What an operator can see: status, metrics, top, progress, the daemon's log, and the demo.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Command, Stdio};

use keelfs_tests::{
    Need, Run, TestStore, User, files_under, flip, keelfs, locate, names, need, noise,
    open_fuse_to_users, scratch, sh,
};

/// Runs a shell command on a terminal of its own, whose screen becomes the standard output.
fn on_a_terminal(script: &str) -> Command {
    let mut command = Command::new("script");
    command.args(["-qec", &format!("stty cols 120 rows 50; {script}"), "/dev/null"]);
    command.env("TERM", "xterm");
    command
}

fn http(address: &str, request: &str) -> String {
    let mut stream = TcpStream::connect(address).unwrap();
    write!(stream, "{request} HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    response
}

fn metric(text: &str, series: &str) -> f64 {
    let value = text.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
    value.unwrap_or_else(|| panic!("no {series} in {text}")).parse().unwrap()
}

#[test]
fn status_follows_the_store_through_its_life() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        let start = store.figure("durable_lsn");
        fs::write(store.at("closed"), noise(1, 100_000)).unwrap();
        let mut open = File::create(store.at("open")).unwrap();
        open.write_all(b"draft").unwrap();
        assert_eq!(["objects", "drafts"].map(|name| store.figure(name)), [1, 1]);
        assert!(store.figure("durable_lsn") > start && store.figure("live_bytes") >= 100_000);
        store.on_mount(&["sync"]).succeeds();
        assert_eq!(["objects", "drafts"].map(|name| store.figure(name)), [2, 0]);
        drop(open);

        assert!(store.status()["last_scrub"].is_null());
        store.on_mount(&["scrub"]).succeeds();
        assert_eq!(store.status()["last_scrub"]["damaged_files"], 0);
        store.on_mount(&["vacuum"]).succeeds();
        assert!(store.status()["last_checkpoint"]["lsn"].as_u64().unwrap() > start);

        fs::write(store.at("late"), "whole").unwrap();
        store.crash();
        assert!(store.status()["last_recovery"]["replayed_records"].as_u64().unwrap() > 0);
        let screen = store.on_store(&["status"]).succeeds();
        screen.says("serving").says("3 objects").says("replayed").says("scrub");

        let log_file = store.status()["log_file"].clone();
        store.unmount();
        let status = store.on_store(&["status", "--json"]).succeeds().json();
        assert_eq!((&status["state"], &status["objects"]), (&"unmounted".into(), &3.into()));
        assert_eq!(status["log_file"], log_file);
    });
}

#[test]
fn dropped_files_are_named_on_the_terminal_in_the_status_and_in_the_log() {
    need(&[]).run(|| {
        let mut store = TestStore::mounted(&[]);
        let bytes = noise(1, 5000);
        fs::write(store.at("rotten\n"), &bytes).unwrap();
        store.unmount();
        let (file, offset) = locate(store.path.join("data"), &bytes).unwrap();
        flip(file, offset);
        let checked = store.on_store(&["check"]).fails();
        assert_eq!(checked.says(r"rotten\x0a").status.code(), Some(3));

        store.mount().says(r"rotten\x0a").says("keelfs salvage");
        assert!(store.daemon_log().contains(r"rotten\x0a"));
        assert_eq!(store.status()["last_recovery"]["dropped_files"], 1);
        assert!(store.figure("quarantine_bytes") > 0);
        store.on_mount(&["quarantine", "empty"]).succeeds();
        assert_eq!(store.figure("quarantine_bytes"), 0);
    });
}

#[test]
fn the_log_lies_outside_the_store_and_off_the_disk_if_that_is_encrypted() {
    need(&[]).run(|| {
        fs::write("key", [7; 32]).unwrap();
        for (flags, folder) in [(&[][..], "state"), (&["--key-file", "key"], "runtime")] {
            let store = TestStore::new(flags);
            let mut mount = store.mount_command();
            mount.env("XDG_STATE_HOME", scratch().join("state"));
            mount.env("XDG_RUNTIME_DIR", scratch().join("runtime")).succeeds();
            let [log] = &files_under(scratch().join(folder))[..] else { panic!("not one log") };
            assert_eq!(store.status()["log_file"], log.to_str().unwrap());
            assert!(fs::read_to_string(log).unwrap().contains("serving"));
        }
        let store = TestStore::mounted(&["--log-file", "named.log"]);
        assert_eq!(store.status()["log_file"], scratch().join("named.log").to_str().unwrap());
        assert!(store.daemon_log().contains("serving"));
    });
}

#[test]
fn metrics_count_real_work_and_pass_promtool() {
    need(&[Need::Tool("promtool")]).run(|| {
        let store = TestStore::mounted(&[]);
        assert!(store.status()["metrics_address"].is_null());
        for name in ["a", "b", "c"] {
            fs::write(store.at(name), [1; 1000]).unwrap();
        }
        let text = store.on_mount(&["metrics"]).succeeds().stdout;
        assert!(text.lines().all(|line| line.starts_with("keelfs_") || line.starts_with("# ")));
        assert_eq!(metric(&text, "keelfs_written_bytes_total"), 3000.0);
        assert_eq!(metric(&text, "keelfs_close_seconds_count"), 3.0);
        assert_eq!(metric(&text, r#"keelfs_operations_total{operation="create"}"#), 3.0);
        fs::write("metrics", text).unwrap();
        assert_eq!(sh("promtool check metrics <metrics").succeeds().text(), "");
    });
}

#[test]
fn metrics_are_served_over_http_past_a_client_that_stalls() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&["--metrics-listen", "127.0.0.1:0"]);
        fs::write(store.at("file"), "whole").unwrap();
        let address = store.status()["metrics_address"].as_str().unwrap().to_owned();
        let _stalled = TcpStream::connect(&address).unwrap();
        let response = http(&address, "GET /metrics");
        assert!(response.starts_with("HTTP/1.1 200 "), "{response}");
        assert_eq!(metric(&response, "keelfs_objects"), 1.0);
        assert!(http(&address, "GET /").starts_with("HTTP/1.1 404 "));
        assert!(http(&address, "POST /metrics").starts_with("HTTP/1.1 405 "));
    });
}

#[test]
fn top_shows_the_rate_and_the_latency_of_closes() {
    need(&[]).run(|| {
        let store = TestStore::mounted(&[]);
        let mut top = store.on_mount(&["top", "--interval", "100ms"]);
        let mut top = top.stdout(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(top.stdout.take().unwrap()).lines().map(Result::unwrap);
        let mut closes = lines.filter(|line| line.starts_with("close"));
        let busy = closes.find(|line| {
            fs::write(store.at("file"), "whole").unwrap();
            line.ends_with('s')
        });
        let rate: f64 = busy.unwrap().split_whitespace().nth(1).unwrap().parse().unwrap();
        assert!(rate > 0.0);
        drop(closes);
        assert!(top.wait().unwrap().success());
    });
}

#[test]
fn long_jobs_draw_a_bar_on_a_terminal_and_plain_lines_elsewhere() {
    need(&[Need::Tool("script")]).run(|| {
        let shows_progress = |command: &str, prepare: &str| {
            sh(prepare).succeeds();
            on_a_terminal(command).succeeds().says("] ").says("iB/s, ").says(" left");
            sh(prepare).succeeds();
            let plain = sh(command).succeeds();
            assert!(!plain.says("iB of ").says("iB/s").text().contains(['\r', '\x1b']), "{plain}");
        };
        sh("keelfs mount store files; head -c 8M /dev/urandom >files/big").succeeds();
        shows_progress("keelfs scrub files", "");
        let litter = "for n in $(seq 40); do head -c 100K files/big >files/small$n; done
                      rm files/small?; keelfs sync files";
        shows_progress("keelfs vacuum files", litter);
        keelfs(["unmount", "files"]).succeeds();
        shows_progress("keelfs check store", "");
        on_a_terminal("keelfs mount store files").succeeds().says("verifying [");
    });
}

#[test]
fn the_demo_keeps_the_promise_for_an_ordinary_user_and_leaves_nothing() {
    need(&[Need::Root, Need::Tool("fusermount3")]).run(|| {
        let user = User::named("nobody");
        open_fuse_to_users();
        let mounts_before = fs::read("/proc/self/mounts").unwrap();
        let outcome = user.runs(keelfs(["demo"]).env("TMPDIR", &user.home)).succeeds();
        outcome.says("SIGKILL").says("deleted the store").says("Every file is as promised");
        assert_eq!(outcome.stdout.matches("every byte as it was closed").count(), 4);
        assert_eq!(outcome.stdout.matches("No such file").count(), 4);
        assert!(names(Path::new(&user.home)).is_empty());
        assert_eq!(fs::read("/proc/self/mounts").unwrap(), mounts_before);
    });
}
