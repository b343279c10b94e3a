//! What it costs to take snapshots of many files, and to keep a hundred.

use anyhow::Result;

use super::interference::closes_during;
use super::mounting::cold_mount_seconds;
use super::population::Layout;
use super::{Goal, Run, daemon, mebibytes};
use crate::statistics::percentile_ms;
use crate::target::Instance;
use crate::{disk, files};

const SNAPSHOTS: usize = 100;
const CHANGES_BETWEEN_SNAPSHOTS: usize = 10;

pub fn measure(run: &mut Run) -> Result<()> {
    let mut store = run.template.copy()?;
    store.mount()?;
    let before = costs(&mut store)?;

    let mut random = fastrand::Rng::with_seed(1);
    let (mut creates, mut statuses, mut commits) = (Vec::new(), Vec::new(), Vec::new());
    for number in 0..SNAPSHOTS {
        for _ in 0..CHANGES_BETWEEN_SNAPSHOTS {
            commits.push(files::put(
                &Layout::Spread.path(&store.root, random.usize(..run.files)),
                b"changed",
            )?);
        }
        creates.push(store.keelfs(&["snapshot", "create"], &[&format!("kept-{number}")])?);
        statuses.push(store.keelfs(&["status"], &[])?);
    }
    let [create, status, commit] =
        [creates, statuses, commits].map(|mut times| percentile_ms(&mut times, 50));
    run.note(format!("`keelfs snapshot create` with {} files, median", run.files), create, "ms");
    run.note("`keelfs status`, for the cost of starting the program", status, "ms");
    run.judge("the snapshot less one commit", create - commit, "ms", Goal::AtMost(10.0));

    let after = costs(&mut store)?;
    for ((what, unit, before), (_, _, after)) in before.into_iter().zip(after) {
        run.note(format!("{what} with no snapshot"), before, unit);
        run.note(format!("{what} with {SNAPSHOTS} snapshots"), after, unit);
    }

    let mut closes = Vec::new();
    for number in 0..20 {
        let name = format!("busy-{number}");
        let create = || store.keelfs(&["snapshot", "create"], &[&name]).map(drop);
        closes.extend(closes_during(&store, create)?);
    }
    let what = format!("slowest of {} closes during 20 snapshots", closes.len());
    run.judge(what, percentile_ms(&mut closes, 100), "ms", Goal::AtMost(10.0));
    store.unmount()
}

/// Writes a checkpoint and remounts.
fn costs(store: &mut Instance) -> Result<[(&'static str, &'static str, f64); 3]> {
    store.keelfs(&["vacuum"], &[])?;
    store.unmount()?;
    let mut checkpoint_bytes = 0;
    for checkpoint in disk::files_below(&store.backing.join("checkpoints"))? {
        checkpoint_bytes = checkpoint_bytes.max(checkpoint.metadata()?.len());
    }
    Ok([
        ("cold mount", "s", cold_mount_seconds(store)?),
        ("memory", "MiB", mebibytes(daemon::resident_bytes(store)?)),
        ("checkpoint", "MiB", mebibytes(checkpoint_bytes)),
    ])
}
