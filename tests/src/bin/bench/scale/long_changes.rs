//! How long a small close waits while the store works through a million rows.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::interference::{closes_during, closes_in};
use super::mounting::cold_mount_seconds;
use super::{Goal, Run};
use crate::statistics::percentile_ms;
use crate::target::{Instance, Target};
use crate::{program, threads};

fn judge(
    run: &mut Run,
    store: &Instance,
    what: &str,
    work: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let started = Instant::now();
    let mut closes = closes_during(store, work)?;
    let (count, seconds) = (closes.len(), started.elapsed().as_secs_f64());
    let what = format!("slowest of {count} closes in {seconds:.1} s of {what}");
    run.judge(what, percentile_ms(&mut closes, 100), "ms", Goal::AtMost(50.0));
    Ok(())
}

pub fn measure(run: &mut Run) -> Result<()> {
    let mut store = run.template.copy()?;
    store.mount()?;
    let (files, program_path) = (run.files, run.lab.keelfs.clone());
    let keelfs = |before: &[&str], after: &[&str]| store.keelfs(before, after).map(drop);
    judge(run, &store, "nothing else", || {
        std::thread::sleep(Duration::from_secs(5));
        Ok(())
    })?;
    keelfs(&["snapshot", "create"], &["full"])?;
    judge(run, &store, &format!("a clone of {files} files"), || {
        let (source, target) = (store.root.join(".snapshots/full"), store.root.join("copy"));
        program::run(Command::new(&program_path).arg("clone").args([source, target])).map(drop)
    })?;

    // A rollback is refused while a file is open for writing, but for those in caches.
    keelfs(&["bucket", "create"], &["closes", "--policy", "cache", "--size", "1G"])?;
    let mut closes = closes_in(&store.root.join("closes"), || {
        keelfs(&["snapshot", "rollback"], &["full"]).and_then(|()| keelfs(&["vacuum"], &[]))
    })?;
    let what = format!("slowest of {} closes during a rollback and its vacuum", closes.len());
    run.judge(what, percentile_ms(&mut closes, 100), "ms", Goal::AtMost(50.0));
    store.unmount()?;
    run.note("cold mount after those", cold_mount_seconds(&mut store)?, "s");
    store.unmount()?;
    sweep(run)?;
    many_extents(run)
}

fn sweep(run: &mut Run) -> Result<()> {
    let mut store = run.template.copy()?;
    store.mount()?;
    let keelfs = |before: &[&str], after: &[&str]| store.keelfs(before, after).map(drop);
    keelfs(&["snapshot", "create"], &["full"])?;
    let folders = fs::read_dir(&store.root)?.collect::<Result<Vec<_>, _>>()?;
    let folders = Vec::from_iter(folders.into_iter().map(|entry| entry.path()));
    threads::share(4, folders.len(), |at| Ok(fs::remove_dir_all(&folders[at])?))?;
    judge(run, &store, &format!("a sweep of {} blobs", run.files), || {
        keelfs(&["snapshot", "delete"], &["full"]).and_then(|()| keelfs(&["vacuum"], &[]))
    })?;
    store.unmount()
}

fn many_extents(run: &mut Run) -> Result<()> {
    let mut store = Instance::mounted(run.lab, Target::Keelfs, &[])?;
    let (path, extents) = (store.root.join("fragments"), run.files as u64);
    let file = File::create(&path)?;
    judge(run, &store, &format!("writing {extents} extents"), || {
        Ok((0..extents).try_for_each(|at| file.write_all_at(&[1; 16], at * 32))?)
    })?;
    judge(run, &store, "their fsync", || Ok(file.sync_all()?))?;
    drop(file);
    judge(run, &store, "their removal", || {
        fs::remove_file(&path)?;
        store.keelfs(&["vacuum"], &[]).map(drop)
    })?;
    store.unmount()
}
