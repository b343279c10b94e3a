//! Ordinary programs, run the same way on every target.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use super::{Sample, Settings};
use crate::target::Instance;
use crate::{disk, program, threads};

/// An archive of a source tree's first files, made when a workload first needs it.
pub struct SourceTree {
    source: PathBuf,
    archive: PathBuf,
    most_files: usize,
    files: OnceLock<usize>,
}

impl SourceTree {
    pub fn new(source: &Path, folder: &Path, most_files: usize) -> Self {
        Self {
            source: source.to_owned(),
            archive: folder.join("source.tar"),
            most_files,
            files: OnceLock::new(),
        }
    }

    /// Makes the archive if need be, and returns the number of files in it.
    fn pack(&self) -> Result<usize> {
        if let Some(&files) = self.files.get() {
            return Ok(files);
        }
        let mut paths = disk::files_below(&self.source)?;
        ensure!(
            !paths.is_empty(),
            "{} holds no files; name another --source-tree",
            self.source.display()
        );
        paths.truncate(self.most_files);
        let mut names = Vec::new();
        for path in &paths {
            names.extend(path.strip_prefix(&self.source)?.as_os_str().as_bytes());
            names.push(0);
        }
        let list = self.archive.with_extension("list");
        fs::write(&list, names)?;
        let mut tar = Command::new("tar");
        program::run(
            tar.arg("-cf")
                .arg(&self.archive)
                .arg("-C")
                .arg(&self.source)
                .args(["--null", "-T"])
                .arg(list),
        )?;
        disk::settle(&self.archive)?;
        Ok(*self.files.get_or_init(|| paths.len()))
    }

    /// Returns the new tree once all of it is on the disk, on every target alike.
    fn unpack(&self, on: &Instance) -> Result<PathBuf> {
        self.pack()?;
        let tree = on.root.join("tree");
        fs::create_dir(&tree)?;
        program::run(
            Command::new("tar")
                .args(["--no-same-owner", "-xf"])
                .arg(&self.archive)
                .arg("-C")
                .arg(&tree),
        )?;
        // syncfs does not reach a FUSE daemon, but fsync of a folder does.
        fs::File::open(&tree)?.sync_all()?;
        disk::settle(&on.backing)?;
        Ok(tree)
    }
}

pub fn untar(on: &mut Instance, settings: &Settings) -> Result<Sample> {
    let files = settings.source_tree.pack()?;
    let start = Instant::now();
    settings.source_tree.unpack(on)?;
    Ok((files as f64 / start.elapsed().as_secs_f64()).into())
}

pub fn git_status(on: &mut Instance, settings: &Settings) -> Result<Sample> {
    let tree = settings.source_tree.unpack(on)?;
    let git = |arguments: &[&str]| {
        let mut git = Command::new("git");
        git.env("GIT_CONFIG_GLOBAL", "/dev/null")
            .env("GIT_CONFIG_NOSYSTEM", "1")
            .current_dir(&tree);
        git.args([
            "-c",
            "user.name=bench",
            "-c",
            "user.email=bench@example.invalid",
            "-c",
            "gc.auto=0",
        ]);
        program::run(git.args(arguments))
    };
    git(&["init", "-q"])?;
    git(&["-c", "core.bigFileThreshold=1", "add", "."])?;
    git(&["commit", "-q", "-m", "Import"])?;
    let status = |_| {
        let changes = git(&["status", "--porcelain"])?;
        ensure!(changes.is_empty(), "git sees changes in a tree that has none: {changes}");
        Ok(())
    };
    status(0)?;
    disk::settle(&on.backing)?;
    let start = Instant::now();
    let runs = threads::repeat_for(settings.time, status)?;
    Ok((runs.len() as f64 / start.elapsed().as_secs_f64()).into())
}

pub fn remove(on: &mut Instance, settings: &Settings) -> Result<Sample> {
    let files = settings.source_tree.pack()?;
    let tree = settings.source_tree.unpack(on)?;
    let start = Instant::now();
    program::run(Command::new("rm").arg("-rf").arg(tree))?;
    Ok((files as f64 / start.elapsed().as_secs_f64()).into())
}

pub fn sqlite(on: &mut Instance, journal_mode: &str, inserts: usize) -> Result<Sample> {
    let script = tempfile::NamedTempFile::new()?;
    let set_up = format!(
        "pragma journal_mode = {journal_mode}; pragma synchronous = full; create table t(value);\n"
    );
    fs::write(
        &script,
        set_up
            + &"insert into t values (randomblob(200));\n".repeat(inserts)
            + "select count(*) from t;",
    )?;
    let start = Instant::now();
    let output = program::run(
        Command::new("sqlite3").arg("-bail").arg(on.root.join("bench.db")).stdin(script.reopen()?),
    )?;
    let elapsed = start.elapsed();
    let rows: usize = output.lines().last().context("sqlite3 printed nothing")?.parse()?;
    ensure!(output.starts_with(journal_mode) && rows == inserts, "sqlite3 answered {output:?}");
    Ok((inserts as f64 / elapsed.as_secs_f64()).into())
}
