//! Ordinary programs, run the same way on every target.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use anyhow::{Context, Result, ensure};

use super::{Meter, Sample, Settings, make_durable};
use crate::target::Instance;
use crate::{disk, program};

/// An archive of a source tree's first files, made when a workload first needs it.
pub struct SourceTree {
    source: PathBuf,
    archive: PathBuf,
    most_files: usize,
    contents: OnceLock<Contents>,
}

struct Contents {
    /// Relative to the tree, in the order in which tar writes them.
    names: Vec<PathBuf>,
    bytes: u64,
}

impl SourceTree {
    pub fn new(source: &Path, folder: &Path, most_files: usize) -> Self {
        Self {
            source: source.to_owned(),
            archive: folder.join("source.tar"),
            most_files,
            contents: OnceLock::new(),
        }
    }

    /// Makes the archive if need be, and returns the number of files in it.
    fn pack(&self) -> Result<usize> {
        Ok(self.contents()?.names.len())
    }

    fn contents(&self) -> Result<&Contents> {
        if let Some(contents) = self.contents.get() {
            return Ok(contents);
        }
        let mut paths = disk::files_below(&self.source)?;
        ensure!(
            !paths.is_empty(),
            "{} holds no files; name another --source-tree",
            self.source.display()
        );
        paths.truncate(self.most_files);
        let (mut contents, mut names) = (Contents { names: Vec::new(), bytes: 0 }, Vec::new());
        for path in &paths {
            let name = path.strip_prefix(&self.source)?;
            names.extend(name.as_os_str().as_bytes());
            names.push(0);
            contents.names.push(name.to_owned());
            contents.bytes += fs::metadata(path)?.len();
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
        Ok(self.contents.get_or_init(|| contents))
    }

    /// Returns the new tree once all of it is on the disk, on every target alike.
    fn unpack(&self, on: &Instance) -> Result<PathBuf> {
        let tree = on.root.join("tree");
        self.unpack_to(&tree)?;
        make_durable(on, &tree)?;
        Ok(tree)
    }

    fn unpack_to(&self, tree: &Path) -> Result<()> {
        self.pack()?;
        fs::create_dir(tree)?;
        let mut tar = Command::new("tar");
        program::run(tar.args(["--no-same-owner", "-xf"]).arg(&self.archive).arg("-C").arg(tree))
            .map(drop)
    }

    /// A packed repository of the tree on the host, made when a workload first needs it.
    fn repository(&self) -> Result<PathBuf> {
        let repository = self.archive.with_extension("git");
        if !repository.exists() {
            self.unpack_to(&repository)?;
            import(&repository)?;
            git(&repository, &["repack", "-qad"])?;
            disk::settle(&repository)?;
        }
        Ok(repository)
    }
}

fn git(folder: &Path, arguments: &[&str]) -> Result<String> {
    let mut git = Command::new("git");
    git.env("GIT_CONFIG_GLOBAL", "/dev/null").env("GIT_CONFIG_NOSYSTEM", "1").current_dir(folder);
    for setting in ["user.name=bench", "user.email=bench@example.invalid", "gc.auto=0"] {
        git.args(["-c", setting]);
    }
    program::run(git.args(arguments))
}

fn import(tree: &Path) -> Result<()> {
    git(tree, &["init", "-q"])?;
    git(tree, &["-c", "core.bigFileThreshold=1", "add", "--force", "."])?;
    git(tree, &["commit", "-q", "-m", "Import"]).map(drop)
}

fn require_unchanged(tree: &Path) -> Result<()> {
    let changes = git(tree, &["status", "--porcelain"])?;
    ensure!(changes.is_empty(), "git sees changes in a tree that has none: {changes}");
    Ok(())
}

pub fn untar(on: &mut Instance, settings: &Settings) -> Result<Sample> {
    let files = settings.source_tree.pack()?;
    let meter = Meter::start(on)?;
    settings.source_tree.unpack(on)?;
    meter.finish(files)
}

pub fn git_status(on: &mut Instance, settings: &Settings) -> Result<Sample> {
    let tree = settings.source_tree.unpack(on)?;
    import(&tree)?;
    settings.repeat_warm(on, 1, || require_unchanged(&tree))
}

pub fn git_clone(on: &mut Instance, settings: &Settings) -> Result<Sample> {
    let (files, tree) = (settings.source_tree.pack()?, on.root.join("tree"));
    let source = settings.source_tree.repository()?;
    let source = source.to_str().context("git is given only paths in UTF-8")?;
    let meter = Meter::start(on)?;
    git(&on.root, &["clone", "-q", "--no-hardlinks", source, "tree"])?;
    make_durable(on, &tree)?;
    let sample = meter.finish(files)?;
    require_unchanged(&tree)?;
    Ok(sample)
}

pub fn find(on: &mut Instance, settings: &Settings) -> Result<Sample> {
    search(on, settings, "find", &[".", "-type", "f"])
}

/// No file holds the words, so each is read to its end and then named.
pub fn grep(on: &mut Instance, settings: &Settings) -> Result<Sample> {
    search(
        on,
        settings,
        "sh",
        &["-c", "LC_ALL=C grep -rLF 'no file has these 9 words' . || [ $? = 1 ]"],
    )
}

/// Repeats a command that prints a line for each file of the tree.
fn search(on: &Instance, settings: &Settings, name: &str, arguments: &[&str]) -> Result<Sample> {
    let (files, tree) = (settings.source_tree.pack()?, settings.source_tree.unpack(on)?);
    settings.repeat_warm(on, 1, || {
        let found =
            program::run(Command::new(name).args(arguments).current_dir(&tree))?.lines().count();
        ensure!(found == files, "{name} {arguments:?} named {found} of {files} files");
        Ok(())
    })
}

/// The names come from the archive, because a listing would warm the tree and has another order.
pub fn read_cold(on: &mut Instance, settings: &Settings) -> Result<Sample> {
    let Contents { names, bytes } = settings.source_tree.contents()?;
    let tree = settings.source_tree.unpack(on)?;
    on.make_cold()?;
    let meter = Meter::start(on)?;
    let mut read = 0;
    for path in names.iter().map(|name| tree.join(name)) {
        let file = fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
        read += file.len() as u64;
    }
    let sample = meter.finish(names.len())?;
    ensure!(read == *bytes, "{} gave {read} of its {bytes} bytes", tree.display());
    Ok(sample)
}

pub fn remove(on: &mut Instance, settings: &Settings) -> Result<Sample> {
    let files = settings.source_tree.pack()?;
    let tree = settings.source_tree.unpack(on)?;
    let meter = Meter::start(on)?;
    program::run(Command::new("rm").arg("-rf").arg(tree))?;
    meter.finish(files)
}
