//! What history costs, and how long an undo and a diff take.

use std::fs;
use std::process::Command;

use anyhow::{Result, ensure};

use super::population::Layout;
use super::replica::close_for;
use super::s3_peers::timed;
use super::{Goal, Run};
use crate::files::{self, BLOCK, Payload};
use crate::statistics::median;
use crate::target::{Instance, Target};
use crate::{program, threads};

const HISTORY: &[&str] = &["--history=24h"];

/// The rates of new files, of rewrites and of `rm -rf`.
fn rates(run: &Run, flags: &[&str]) -> Result<[f64; 3]> {
    let (store, count) =
        (Instance::mounted(run.lab, Target::Keelfs, flags)?, run.size(10_000, 2000));
    let (tree, payload) = (store.root.join("tree"), Payload::new(BLOCK));
    Layout::Spread.create(&tree, 0..count)?;
    let rewrites = threads::share(1, count, |file| {
        files::put(&Layout::Spread.path(&tree, file), payload.bytes()).map(drop)
    })?;
    let removals = count as f64 / timed(Command::new("rm").arg("-rf").arg(&tree))?;
    let (closes, seconds) = close_for(run, &store.root, 1)?;
    store.retire().map(|()| [closes / seconds, rewrites, removals])
}

pub fn cost(run: &mut Run) -> Result<()> {
    let pairs = (0..run.size(5, 1))
        .map(|_| Ok((rates(run, HISTORY)?, rates(run, &[])?)))
        .collect::<Result<Vec<_>>>()?;
    for (at, what) in
        ["4 KiB closes of new files", "4 KiB rewrites", "rm -rf"].into_iter().enumerate()
    {
        let ratio =
            median(&Vec::from_iter(pairs.iter().map(|(with, without)| with[at] / without[at])));
        run.judge(format!("{what} with history against none"), ratio, "times", Goal::AtLeast(0.9));
    }
    let (store, count) =
        (Instance::mounted(run.lab, Target::Keelfs, HISTORY)?, run.size(100_000, 2000));
    let tree = store.root.join("tree");
    Layout::Spread.create(&tree, 0..count)?;
    let keelfs = |words: &[&str], after: &[&str]| {
        timed(Command::new(&run.lab.keelfs).args(words).arg(&tree).args(after))
    };
    program::run(Command::new("rm").arg("-rf").arg(&tree))?;
    let (undo, empty_run) = (keelfs(&["undo"], &[])?, keelfs(&["run"], &["--", "true"])?);
    ensure!(crate::disk::files_below(&tree)?.len() == count, "the tree has not come back whole");
    run.note(format!("`keelfs undo` of a deleted tree of {count} files"), undo, "s");
    run.note("`keelfs run` of `true` in that tree", empty_run, "s");
    store.retire()
}

pub fn diff(run: &mut Run) -> Result<()> {
    let mut store = run.template.copy()?;
    store.mount()?;
    store.keelfs(&["snapshot", "create"], &["before"])?;
    for change in 0..10 {
        let path = Layout::Spread.path(&store.root, change * run.files / 10);
        if change % 2 == 0 {
            files::put(&path, b"changed").map(drop)?
        } else {
            fs::remove_file(path)?
        }
    }
    for when in ["", ", after a remount"] {
        let mut diff = Command::new(&run.lab.keelfs);
        diff.arg("diff").arg(&store.root).arg("before");
        let seconds = timed(&mut diff)?;
        ensure!(program::run(&mut diff)?.lines().count() == 10, "it does not name ten changes");
        run.judge(
            format!("`keelfs diff` of ten changes among {} files{when}", run.files),
            seconds * 1e3,
            "ms",
            Goal::AtMost(100.0),
        );
        store.keelfs(&["vacuum"], &[])?;
        store.unmount().and_then(|()| store.mount())?;
    }
    store.unmount()
}
