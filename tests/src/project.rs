//! A real C project for compiler caches to build: the C half of ring, which cargo has already
//! fetched as a dependency of keelfs.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::command::{Run, sh};
use crate::sandbox::folder;

pub struct Project {
    /// A copy that every user can read. Its file `sources` lists the C files, one on each line.
    pub root: PathBuf,
    pub sources: usize,
}

/// Each source compiles with `cc -Iinclude -Ipregenerated -c`.
pub fn c_project() -> Project {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["metadata", "--offline", "--format-version=1", "--filter-platform", &host()]);
    let metadata = cargo.current_dir(env!("CARGO_MANIFEST_DIR")).succeeds().json();
    let packages = metadata["packages"].as_array().unwrap();
    let ring = packages.iter().find(|package| package["name"] == "ring").expect("no ring");
    let original = Path::new(ring["manifest_path"].as_str().unwrap()).parent().unwrap();

    let root = folder("project");
    // ccache will not trust a header that was written in the same second as the build.
    let script = r#"for part in crypto include pregenerated third_party; do cp -r "$1/$part" .; done
        chmod -R a+rX .; find . -exec touch -d 2020-01-01 {} +
        find crypto -name '*.c' | sort | tee sources"#;
    let sources = sh(script).arg(original).current_dir(&root).succeeds().stdout.lines().count();
    assert!(sources > 10, "ring has only {sources} C files");
    Project { root, sources }
}

fn host() -> String {
    let version = Command::new(env!("CARGO")).arg("-vV").succeeds().stdout;
    version.lines().find_map(|line| line.strip_prefix("host: ")).unwrap().to_owned()
}
