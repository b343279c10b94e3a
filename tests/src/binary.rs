//! Finds the `keelfs` program, building it first: `cargo test` builds no other package's binary.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use crate::command::Run;

/// Names a program to test in place of this workspace's.
pub(crate) const VARIABLE: &str = "KEELFS_BIN";

/// The program under test. Inside a sandbox it is a copy that every user can run, and is on `PATH`.
pub fn binary() -> &'static Path {
    static BINARY: OnceLock<PathBuf> = OnceLock::new();
    BINARY.get_or_init(|| match env::var_os(VARIABLE) {
        Some(path) => std::path::absolute(path).expect("KEELFS_BIN is empty"),
        None => build(),
    })
}

fn build() -> PathBuf {
    let mut cargo = cargo(Path::new(env!("CARGO_MANIFEST_DIR")));
    if !cfg!(debug_assertions) {
        cargo.arg("--release");
    }
    build_with(cargo)
}

/// The command that builds the `keelfs` of the workspace that `folder` is in.
pub(crate) fn cargo(folder: &Path) -> Command {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(folder);
    cargo.args(["build", "--workspace", "--bin", "keelfs"]);
    cargo.arg("--message-format=json-render-diagnostics");
    // Some build scripts watch what cargo sets for a running test, and would run again each time.
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            cargo.env_remove(&name);
        }
    }
    cargo
}

/// Runs a [`cargo`] command, and returns the program.
pub(crate) fn build_with(mut cargo: Command) -> PathBuf {
    let messages = cargo.succeeds().stdout;
    messages
        .lines()
        .filter_map(|line| serde_json::from_str::<serde_json::Value>(line).ok())
        .find_map(|message| message["executable"].as_str().map(PathBuf::from))
        .expect("cargo built no keelfs program")
}
