//! The released `keelfs`, built from the repository's history, for the tests of compatibility.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;
use std::{env, fs};

use crate::binary::{build_with, cargo};
use crate::command::{Run, sh};

/// The release that wrote format 1.
const COMMIT: &str = "87e5cf4";
/// Names that program, in place of building it.
const VARIABLE: &str = "KEELFS_RELEASED_BIN";

/// The released program. A test that uses it needs [`Need::Release`](crate::Need::Release).
pub fn released_binary() -> PathBuf {
    match env::var_os(VARIABLE) {
        Some(path) => repository().join(path),
        None => home().join("keelfs"),
    }
}

/// Builds the program unless it is there. Says what is lacking if it cannot be had.
pub(crate) fn provide() -> Option<String> {
    static LACKING: OnceLock<Option<String>> = OnceLock::new();
    let provide = || {
        if released_binary().is_file() {
            return None;
        }
        assert!(env::var_os(VARIABLE).is_none(), "{VARIABLE} names no file");
        let mut git = Command::new("git");
        git.current_dir(repository()).args(["cat-file", "-e", &format!("{COMMIT}^{{commit}}")]);
        if !git.output().is_ok_and(|output| output.status.success()) {
            return Some(format!("git and the commit {COMMIT}, or {VARIABLE}"));
        }
        build();
        None
    };
    LACKING.get_or_init(provide).clone()
}

fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// A test is the program `TARGET/PROFILE/deps/NAME`.
fn target() -> PathBuf {
    env::current_exe().unwrap().ancestors().nth(3).unwrap().to_owned()
}

fn home() -> PathBuf {
    target().join(format!("released-{COMMIT}"))
}

fn build() {
    let source = home().join("source");
    let unpack = r#"mkdir -p "$2" && git archive -o "$2.tar" "$1" && tar -xf "$2.tar" -C "$2""#;
    sh(unpack).arg(COMMIT).arg(&source).current_dir(repository()).succeeds();
    let mut cargo = cargo(&source);
    cargo.arg("--locked").arg("--target-dir").arg(home());
    // The dependencies' builds are shared with ours. The release's own crates have the names and
    // versions of ours, and only a profile of their own keeps them from taking their places.
    cargo.env("CARGO_BUILD_BUILD_DIR", target());
    for package in ["keelfs", "keelfs-fs", "keelfs-catalog", "keelfs-wal"] {
        cargo.args(["--config", &format!("profile.dev.package.{package}.opt-level=0")]);
    }
    let copy = home().join("keelfs.new");
    fs::copy(build_with(cargo), &copy).unwrap();
    fs::rename(copy, released_binary()).unwrap();
}
