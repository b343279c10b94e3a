//! Whether memory for each file, and the rates of create, lookup and unlink, hold as a store grows.

use std::fs;

use anyhow::Result;

use super::population::{Layout, THREADS};
use super::{Goal, Run, daemon};
use crate::target::{Instance, Target};
use crate::threads;

const OPERATIONS: [&str; 3] = ["create", "lookup", "unlink"];

/// Durability is `async`, so that the catalog is measured and not the disk's sync.
pub fn measure(run: &mut Run, layout: Layout, growth: usize) -> Result<()> {
    let mut store = Instance::mounted(run.lab, Target::KeelfsAsync, &[])?;
    let empty_bytes = daemon::resident_bytes(&store)?;
    let (small, large) = (run.files, run.files * growth);
    layout.create(&store.root, 0..small)?;
    let before = probe(run, &mut store, layout, small, empty_bytes)?;
    if large > small {
        layout.create(&store.root, small..large)?;
        let after = probe(run, &mut store, layout, large, empty_bytes)?;
        for ((operation, before), after) in OPERATIONS.into_iter().zip(before).zip(after) {
            run.judge(
                format!("{operation} at {large} files against {small}"),
                after / before,
                "times",
                Goal::AtLeast(0.7),
            );
        }
    }
    store.unmount()
}

/// Returns the rates of `OPERATIONS`, and leaves the store with the files that it had.
fn probe(
    run: &mut Run,
    store: &mut Instance,
    layout: Layout,
    files: usize,
    empty_bytes: u64,
) -> Result<[f64; 3]> {
    let each = |store: &Instance| {
        anyhow::Ok(daemon::resident_bytes(store)?.saturating_sub(empty_bytes) as f64 / files as f64)
    };
    run.note(
        format!("memory for each of {files} files, just after writing them"),
        each(store)?,
        "bytes",
    );
    // After a remount the kernel knows no name, so each lookup reaches the daemon.
    store.unmount()?;
    store.mount()?;
    run.judge(
        format!("memory for each of {files} files, after a remount"),
        each(store)?,
        "bytes",
        Goal::AtMost(200.0),
    );

    let count = (run.files / 10).min(50_000);
    let mut chosen: Vec<_> =
        (0..count).map(|index| layout.path(&store.root, index * (files / count))).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut chosen);
    let lookup =
        threads::share(THREADS, count, |index| Ok(fs::metadata(&chosen[index]).map(drop)?))?;
    let create = layout.create(&store.root, files..files + count)?;
    let unlink = threads::share(THREADS, count, |index| {
        Ok(fs::remove_file(layout.path(&store.root, files + index))?)
    })?;
    let rates = [create, lookup, unlink];
    for (operation, rate) in OPERATIONS.into_iter().zip(rates) {
        run.note(format!("{operation} at {files} files"), rate, "files/s");
    }
    Ok(rates)
}
