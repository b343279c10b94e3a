//! Whether a store stays small and quick while its files are replaced, overwritten and evicted.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::{Goal, Run, daemon, mebibytes};
use crate::files::{self, BLOCK, KIB, MIB, Payload};
use crate::statistics::median;
use crate::target::{Instance, Target};
use crate::{disk, threads};

/// What counts as flat: the peak of the second half against the peak of the first.
const FLAT: Goal = Goal::AtMost(1.25);

fn peak(values: &[f64]) -> f64 {
    values.iter().copied().fold(0.0, f64::max)
}

fn judge_flat(run: &mut Run, what: &str, series: &[f64]) {
    let (first, second) = series.split_at(series.len() / 2);
    run.note(format!("peak {what}"), peak(series), "MiB");
    run.judge(
        format!("peak {what}, second half against first"),
        peak(second) / peak(first),
        "times",
        FLAT,
    );
}

/// Each name keeps its length, so that the live bytes are known and stay the same.
pub fn overwrite_and_delete(run: &mut Run, time: Duration) -> Result<()> {
    const WRITERS: usize = 4;
    const SAMPLES: u32 = 60;
    let count = run.size(8000, 2000);
    let length = |file: usize| [4 * KIB, 16 * KIB, 60 * KIB, 120 * KIB, MIB][file % 5];
    let payload = Payload::new(MIB);
    let mut store = Instance::mounted(run.lab, Target::Keelfs, &[])?;
    let path = |file: usize| store.root.join(format!("file-{file}"));
    let put = |file: usize| files::put(&path(file), &payload.bytes()[..length(file)]).map(drop);
    threads::share(WRITERS, count, put)?;

    let change = |writer: usize| {
        let mut random = fastrand::Rng::with_seed(writer as u64);
        let changes = threads::repeat_for(time, |_| {
            let file = random.usize(..count / WRITERS) * WRITERS + writer;
            match random.u8(..3) {
                0 => put(file),
                1 => fs::remove_file(path(file)).map_err(Into::into).and_then(|()| put(file)),
                _ => {
                    let open = File::options().write(true).open(path(file))?;
                    open.write_all_at(
                        &payload.bytes()[..BLOCK],
                        (random.usize(..length(file) / BLOCK) * BLOCK) as u64,
                    )?;
                    files::close(open)
                }
            }
        })?;
        Ok(changes.len())
    };
    let (mut memory, mut log, mut used) = (Vec::new(), Vec::new(), Vec::new());
    let (changes, elapsed) = std::thread::scope(|scope| {
        let writers = scope.spawn(|| threads::timed(WRITERS, change));
        for _ in 0..SAMPLES {
            std::thread::sleep(time / SAMPLES);
            memory.push(mebibytes(daemon::resident_bytes(&store)?));
            log.push(mebibytes(disk::used_bytes(&store.backing.join("wal"))?));
            used.push(mebibytes(disk::used_bytes(&store.backing)?));
        }
        writers.join().expect("a writer panicked")
    })?;

    let live = mebibytes((0..count).map(length).sum::<usize>() as u64);
    let rate = changes.iter().sum::<usize>() as f64 / elapsed.as_secs_f64();
    run.note(
        format!("changes to {live:.0} MiB of files for {} s", time.as_secs()),
        rate,
        "files/s",
    );
    judge_flat(run, "memory", &memory);
    judge_flat(run, "log", &log);
    run.judge("peak disk use against live data", peak(&used) / live, "times", Goal::AtMost(2.0));
    store.unmount()
}

pub fn fragmentation(run: &mut Run) -> Result<()> {
    const WRITES_IN_A_SYNC: usize = 1000;
    let (size, overwrites) = run.size((1024, 1_000_000), (64, 60_000));
    let mut store = Instance::mounted(run.lab, Target::Keelfs, &[])?;
    let path = store.root.join("large");
    files::write_large(&path, size)?;
    let fresh = cold_read_rate(&mut store, size)?;
    run.note(format!("cold read of a fresh file of {size} MiB"), fresh, "MiB/s");

    let (file, payload) = (File::options().write(true).open(&path)?, Payload::new(BLOCK));
    let mut random = fastrand::Rng::with_seed(1);
    let start = Instant::now();
    for write in 1..=overwrites {
        file.write_all_at(payload.bytes(), (random.usize(..size * MIB / BLOCK) * BLOCK) as u64)?;
        if write % WRITES_IN_A_SYNC == 0 {
            file.sync_data()?;
        }
    }
    files::close(file)?;
    let rate = overwrites as f64 / start.elapsed().as_secs_f64();
    run.note(
        format!("{overwrites} random 4 KiB overwrites, synced by the thousand"),
        rate,
        "writes/s",
    );
    run.note(
        "vacuum, for the collector to catch up",
        store.keelfs(&["vacuum"], &[])?.as_secs_f64(),
        "s",
    );
    let after = cold_read_rate(&mut store, size)?;
    run.judge(
        "cold read afterwards against the fresh one",
        after / fresh,
        "times",
        Goal::AtLeast(0.5),
    );
    store.unmount()
}

/// MiB a second, as the median of three reads.
fn cold_read_rate(store: &mut Instance, size: usize) -> Result<f64> {
    let (mut piece, mut rates) = (vec![1; MIB], Vec::new());
    for _ in 0..3 {
        store.make_cold()?;
        let start = Instant::now();
        let mut file = File::open(store.root.join("large"))?;
        (0..size).try_for_each(|_| file.read_exact(&mut piece))?;
        rates.push(size as f64 / start.elapsed().as_secs_f64());
    }
    Ok(median(&rates))
}

/// 32 threads put ten times the cache's size in 2 MiB blocks, half its size at a time.
pub fn eviction(run: &mut Run) -> Result<()> {
    const STEPS: usize = 20;
    let size = run.size(2048, 256);
    let (flag, payload, blocks) = (format!("--cache={size}MiB"), Payload::new(2 * MIB), size / 4);
    let put_step = |store: &Instance, step: usize| {
        let put = |block| {
            files::put(&store.root.join(format!("{step}-{block}.kv")), payload.bytes()).map(drop)
        };
        anyhow::Ok(threads::share(32, blocks, put)? * 2.0)
    };
    let empty = (0..3).map(|_| put_step(&Instance::mounted(run.lab, Target::Keelfs, &[&flag])?, 0));
    let empty = median(&empty.collect::<Result<Vec<_>>>()?);
    run.note(format!("puts into an empty cache of {size} MiB"), empty, "MiB/s");

    let mut store = Instance::mounted(run.lab, Target::Keelfs, &[&flag])?;
    let (mut rates, mut memory, mut used) = (Vec::new(), Vec::new(), Vec::new());
    for step in 0..STEPS {
        rates.push(put_step(&store, step)?);
        memory.push(mebibytes(daemon::resident_bytes(&store)?));
        used.push(mebibytes(disk::used_bytes(&store.backing)?));
    }
    // The first two steps fill the cache.
    let steady = median(&rates[2..]);
    run.note("puts under steady eviction", steady, "MiB/s");
    run.judge("that against the empty cache", steady / empty, "times", Goal::AtLeast(0.8));
    judge_flat(run, "memory", &memory);
    run.note("peak disk use beyond the cache's size", peak(&used) - size as f64, "MiB");
    store.unmount()
}
