//! The daemon's memory, under pressure and at rest.

use std::fs::File;
use std::io::Write;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::{Goal, Run, daemon, mebibytes};
use crate::files::{self, KIB, MIB, Payload};
use crate::target::{Instance, Target};
use crate::{disk, threads};

const BUDGET_FLAG: &str = "--memory=128MiB";
const BUDGET_MEBIBYTES: f64 = 128.0;

fn judge_growth(run: &mut Run, store: &Instance, idle_bytes: u64, load: &str) -> Result<()> {
    let growth = mebibytes(daemon::peak_resident_bytes(store)?.saturating_sub(idle_bytes));
    run.judge(
        format!("peak memory above idle, {load}"),
        growth,
        "MiB",
        Goal::AtMost(BUDGET_MEBIBYTES),
    );
    Ok(())
}

/// The slow disk is a bindfs mount with a limit on its rate of writing.
pub fn slow_disk(run: &mut Run) -> Result<()> {
    const WRITERS: usize = 64;
    let disk = Instance::mounted(run.lab, Target::Bindfs, &["--write-rate=40M"])
        .context("the slow disk needs bindfs")?;
    let mut store = Instance::unmounted(run.lab, Target::Keelfs, &[BUDGET_FLAG, "--buffered-io"])?;
    store.backing = disk.root.join("store");
    store.mount()?;
    let idle_bytes = daemon::resident_bytes(&store)?;
    let (payload, time) = (Payload::new(MIB), Duration::from_secs(run.size(30, 5)));
    let (written, _) = threads::timed(WRITERS, |writer| {
        let mut file = File::create(store.root.join(format!("writer-{writer}")))?;
        let writes = threads::repeat_for(time, |_| Ok(file.write_all(payload.bytes())?))?;
        files::close(file)?;
        Ok(writes.len())
    })?;
    judge_growth(run, &store, idle_bytes, "64 writers on a disk of 40 MiB/s")?;
    let (least, mean) =
        (written.iter().min().unwrap_or(&0), written.iter().sum::<usize>() as f64 / WRITERS as f64);
    run.note("written by the average writer", mean, "MiB");
    run.judge("written by the slowest writer", *least as f64, "MiB", Goal::AtLeast(2.0));
    store.unmount()
}

pub fn open_files(run: &mut Run) -> Result<()> {
    const FILES: usize = 10_000;
    let (_, hard_limit) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, hard_limit, hard_limit)?;
    let mut store = Instance::mounted(run.lab, Target::Keelfs, &[BUDGET_FLAG])?;
    let idle_bytes = daemon::resident_bytes(&store)?;
    let (payload, passes) = (Payload::new(16 * KIB), run.size(8, 2));
    let (open, elapsed) = threads::timed(8, |thread| {
        let create = |file| File::create(store.root.join(format!("file-{file}")));
        let open: Vec<_> = (thread..FILES).step_by(8).map(create).collect::<Result<_, _>>()?;
        for mut file in open.iter().cycle().take(open.len() * passes) {
            file.write_all(payload.bytes())?;
        }
        // Handed back, so that all are open at once.
        Ok(open)
    })?;
    open.into_iter().flatten().try_for_each(files::close)?;
    judge_growth(run, &store, idle_bytes, "10,000 files open for writing")?;
    run.note(
        "writing them",
        mebibytes((FILES * passes * payload.bytes().len()) as u64) / elapsed.as_secs_f64(),
        "MiB/s",
    );
    store.unmount()
}

pub fn idle(run: &mut Run) -> Result<()> {
    let mut store = Instance::mounted(run.lab, Target::Keelfs, &[])?;
    // Time for the work that follows a mount, such as preparing the next segment.
    std::thread::sleep(Duration::from_secs(2));
    let (before, time) = (store.processor_time()?, Duration::from_secs(run.size(20, 2)));
    std::thread::sleep(time);
    let share = (store.processor_time()? - before).as_secs_f64() / time.as_secs_f64();
    run.judge(
        "memory of an idle mount",
        mebibytes(daemon::resident_bytes(&store)?),
        "MiB",
        Goal::AtMost(20.0),
    );
    run.judge("its processor time", share * 1e3, "ms/s", Goal::AtMost(0.1));
    run.judge(
        "disk of a new store",
        mebibytes(disk::used_bytes(&store.backing)?),
        "MiB",
        Goal::AtMost(64.0),
    );
    store.unmount()
}
