//! Files that are opened with no lookup of their name, and processes that the daemon cannot see.

use std::fs::{self, File};
use std::io::{Write, read_to_string};
use std::os::fd::AsRawFd;
use std::path::Path;
use std::process::Command;

use keelfs_tests::{Peer, Run, TestStore, close, folder, need, noise, put};
use nix::mount::{MsFlags, mount};

const WHOLE: &[&str] = &["--whole-files"];

/// `path` leads to the store's file `f`.
fn each_open_gets_the_newest_version(store: &TestStore, path: &Path) {
    for (seed, length) in [(1, 20_000), (2, 100), (3, 5000)] {
        let _older_reader = File::open(path).unwrap();
        let bytes = noise(seed, length);
        store.put("f", &bytes);
        assert!(fs::read(path).unwrap() == bytes, "the version of {length} bytes was not read");

        let bytes = noise(seed + 10, length + 1);
        put(path, &bytes).unwrap();
        store.holds("f", &bytes);
        assert!(fs::read(path).unwrap() == bytes, "what was written there was not read there");
    }
}

#[test]
fn a_bind_mounted_file_can_be_reread_and_rewritten() {
    need(&[]).run(|| {
        let store = TestStore::mounted(WHOLE);
        store.put("f", noise(0, 9000));
        let bound = folder("container").join("f");
        put(&bound, "").unwrap();
        mount(Some(&store.at("f")), &bound, None::<&str>, MsFlags::MS_BIND, None::<&str>).unwrap();
        each_open_gets_the_newest_version(&store, &bound);
    });
}

#[test]
fn a_descriptor_in_proc_can_be_reread_and_rewritten() {
    need(&[]).run(|| {
        let store = TestStore::mounted(WHOLE);
        store.put("f", noise(0, 9000));
        let file = File::open(store.at("f")).unwrap();
        let path = format!("/proc/self/fd/{}", file.as_raw_fd());
        each_open_gets_the_newest_version(&store, path.as_ref());
    });
}

#[test]
fn a_redirected_command_can_truncate_and_read_its_dev_stdout() {
    need(&[]).run(|| {
        let store = TestStore::mounted(WHOLE);
        for word in ["new", "existing"] {
            store.sh(r#"sh -c "echo $1 > /dev/stdout" > f"#).arg(word).succeeds();
            store.holds("f", format!("{word}\n"));
        }
        let script = "sh -c 'echo x > /dev/stdout; cat /dev/fd/3 3>&1 >&2' > f";
        assert_eq!(store.sh(script).succeeds().stderr, "x\n");
        store.holds("f", "x\n");
    });
}

/// `rewrite` begins a rewrite of `f` with "half", and returns what finishes it with " done".
fn readers_get_whole_versions<F: FnOnce()>(
    store: &TestStore,
    read: impl Fn() -> String,
    rewrite: impl Fn() -> F,
) {
    let old = "old ".repeat(100);
    store.put("f", &old);
    let earlier = File::open(store.at("f")).unwrap();
    let finish = rewrite();
    assert_eq!(read(), old);
    finish();
    assert_eq!(read(), "half done");
    assert_eq!(read_to_string(earlier).unwrap(), old);
}

#[test]
fn the_rule_holds_for_processes_in_a_pid_namespace_inside_the_daemons() {
    need(&[]).run(|| {
        let store = TestStore::mounted(WHOLE);
        let inside = |script: &str| {
            let mut unshare = Command::new("unshare");
            unshare.args(["--pid", "--kill-child", "sh", "-euc", script]);
            unshare.current_dir(&store.mountpoint);
            unshare
        };
        let rewrite = || {
            let script = "exec 3>&1 >f; printf half; (echo ready >&3); read -r _; printf ' done'";
            let mut writer = Peer::start(&mut inside(script));
            writer.says("ready");
            || writer.finish()
        };
        readers_get_whole_versions(&store, || inside("cat f").succeeds().stdout, rewrite);
        inside("sh -c 'printf killed; kill -9 $$' >f || :").succeeds();
        store.holds("f", "half done");
    });
}

#[test]
fn the_rule_holds_for_processes_that_the_daemons_pid_namespace_hides() {
    need(&[]).run(|| {
        let store = TestStore::new(WHOLE);
        let script = r#"keelfs mount --whole-files "$0" "$1" >&2 && echo mounted && read -r _"#;
        let mut unshare = Command::new("unshare");
        unshare.args(["--pid", "--kill-child", "sh", "-c", script]);
        let mut namespace = Peer::start(unshare.arg(&store.path).arg(&store.mountpoint));
        namespace.says("mounted");
        for reads_too in [false, true] {
            let rewrite = || {
                let mut options = File::options();
                options.read(reads_too).write(true).truncate(true);
                let mut file = options.open(store.at("f")).unwrap();
                file.write_all(b"half").unwrap();
                move || {
                    file.write_all(b" done").unwrap();
                    close(file).unwrap();
                }
            };
            // The daemon cannot tell this process from any other, so it must not show it the draft.
            let read = || fs::read_to_string(store.at("f")).unwrap();
            readers_get_whole_versions(&store, read, rewrite);
        }
    });
}
