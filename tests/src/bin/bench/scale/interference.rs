//! How much the store's own heavy work delays small closes.

use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::Result;

use super::{Goal, Run};
use crate::files::{self, BLOCK, KIB, Payload};
use crate::statistics::percentile_ms;
use crate::target::Instance;
use crate::threads;

/// The times of one writer's 4 KiB closes, for as long as `work` runs.
pub fn closes_during(store: &Instance, work: impl FnOnce() -> Result<()>) -> Result<Vec<Duration>> {
    closes_in(&tempfile::tempdir_in(&store.root)?.keep(), work)
}

pub fn closes_in(folder: &Path, work: impl FnOnce() -> Result<()>) -> Result<Vec<Duration>> {
    let (payload, done) = (Payload::new(BLOCK), AtomicBool::new(false));
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let mut closes = Vec::new();
            while closes.is_empty() || !done.load(Ordering::Relaxed) {
                closes.push(files::put(&folder.join(closes.len().to_string()), payload.bytes())?);
            }
            Ok(closes)
        });
        let outcome = work();
        done.store(true, Ordering::Relaxed);
        outcome.and(writer.join().expect("the writer panicked"))
    })
}

fn usual_closes(run: &Run, store: &Instance) -> Result<Vec<Duration>> {
    closes_during(store, || {
        std::thread::sleep(Duration::from_secs(run.size(5, 1)));
        Ok(())
    })
}

pub fn measure(run: &mut Run) -> Result<()> {
    let mut store = run.template.copy()?;
    store.mount()?;
    let usual = percentile_ms(&mut usual_closes(run, &store)?, 99);
    run.note("usual p99 of a small close", usual, "ms");
    let judge = |run: &mut Run, during: &str, mut closes: Vec<Duration>| {
        let what = format!("p99 of {} closes during {during}", closes.len());
        run.judge(what, percentile_ms(&mut closes, 99) / usual, "times", Goal::AtMost(3.0));
    };

    // With nothing to collect, a vacuum is a checkpoint.
    let closes = closes_during(&store, || {
        (0..3).try_for_each(|_| store.keelfs(&["vacuum"], &[]).map(drop))
    })?;
    judge(run, &format!("checkpoints of {} files", run.files), closes);

    // Deleting two of every three packed files leaves each pack under half live.
    let (count, payload) = (run.size(15_000, 1500), Payload::new(64 * KIB));
    let path = |file: usize| store.root.join(format!("packed-{file}"));
    threads::share(8, count, |file| files::put(&path(file), payload.bytes()).map(drop))?;
    let closes = closes_during(&store, || {
        (0..count).filter(|file| file % 3 != 0).try_for_each(|file| fs::remove_file(path(file)))?;
        store.keelfs(&["vacuum"], &[]).map(drop)
    })?;
    judge(run, "a collection", closes);

    let mebibytes = run.size(10_240, 256);
    let mut large = None;
    let closes = closes_during(&store, || {
        large = Some(files::begin_large(&store.root.join("large"), mebibytes)?);
        Ok(())
    })?;
    judge(run, &format!("the writing of {mebibytes} MiB"), closes);
    let closes = closes_during(&store, || large.map_or(Ok(()), files::close))?;
    judge(run, "the close of that file", closes);
    store.unmount()
}
