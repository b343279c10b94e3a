//! pjdfstest 0.2.2: `cargo install pjdfstest --version 0.2.2`.

use std::fs;
use std::process::Command;

use keelfs_tests::{Need, Run, TestStore, folder, need, sh};

const SETTINGS: &str = r#"
[features]
posix_fallocate = {}
rename_ctime = {}
utime_now = {}
utimensat = {}

[dummy_auth]
entries = [["nobody", "nogroup"], ["daemon", "daemon"]]

[settings]
# The pause before a time stamp must have changed: two ticks of the slowest kernel clock.
naptime = 0.02
"#;

/// Returns the names of the cases that passed and of those that were skipped.
fn run(store: &TestStore, allow_remount: bool, filter: &[&str]) -> (Vec<String>, Vec<String>) {
    fs::write("pjdfstest.toml", format!("{SETTINGS}allow_remount = {allow_remount}\n")).unwrap();
    let mut command = Command::new("pjdfstest");
    command.env("NO_COLOR", "1").args(["-c", "pjdfstest.toml", "-p"]).arg(&store.mountpoint);
    let output = command.arg("-s").arg(folder("elsewhere")).args(filter).succeeds().stdout;
    let with = |verdict| {
        output.lines().filter_map(move |line| Some(line.strip_suffix(verdict)?.trim().to_owned()))
    };
    (with(" ok").collect(), with(" skipped").collect())
}

#[test]
fn all_397_cases_that_fuse_can_run_pass() {
    need(&[Need::Root, Need::Tool("pjdfstest")]).within(600).run(|| {
        let mut store = TestStore::mounted(&["--allow-other", "-o", "dev,suid"]);
        let (mut passed, mut skipped) = run(&store, false, &[]);

        // These cases call `mount -o remount`, which must go to the kernel and not to a FUSE helper.
        sh(r#"printf '#!/bin/sh\nexec %s -i "$@"\n' "$(command -v mount)" >bin/mount; chmod +x bin/mount"#).succeeds();
        passed.extend(run(&store, true, &["erofs"]).0);

        skipped.retain(|case| !passed.contains(case));
        assert_eq!(skipped, ["link::link_count_max"], "the C library knows no LINK_MAX for FUSE");
        assert_eq!(passed.len(), 397);
        store.unmount();
        store.on_store(&["check"]).succeeds();
    });
}
