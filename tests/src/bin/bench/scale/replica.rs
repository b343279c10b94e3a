//! A replica on MinIO, which shares the machine's cores and its disk.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serde_json::Value;

use super::population::Layout;
use super::s3_peers::{Minio, PeerMount, timed};
use super::{Goal, Run, mebibytes};
use crate::files::{self, BLOCK, KIB, MIB, Payload};
use crate::statistics::{median, percentile_ms};
use crate::target::{Instance, Target};
use crate::{disk, program, threads};

pub(super) const ROUNDS: usize = 3;
pub(super) const SYNC: &[&str] = &["sync", "--replica"];

/// A new store, whose replica has its first checkpoint.
pub(super) fn shipping<'a>(run: &Run<'a>, minio: &Minio, flags: &[&str]) -> Result<Instance<'a>> {
    let mut store = Instance::unmounted(run.lab, Target::Keelfs, &[])?;
    minio.mount(&mut store, &format!("store-{}", fastrand::u64(..)), flags)?;
    store.keelfs(SYNC, &[]).map(|_| store)
}

/// Returns how many 4 KiB files were closed, and in how many seconds.
pub(super) fn close_for(run: &Run, root: &Path, writers: usize) -> Result<(f64, f64)> {
    let (payload, time) = (Payload::new(BLOCK), Duration::from_secs(run.size(6, 2)));
    let folders = Vec::from_iter((0..writers).map(|_| root.join(fastrand::u64(..).to_string())));
    folders.iter().try_for_each(fs::create_dir)?;
    let (closes, elapsed) = threads::timed(writers, |writer| {
        threads::repeat_for(time, |number| {
            files::put(&folders[writer].join(number.to_string()), payload.bytes())
        })
    })?;
    Ok((closes.concat().len() as f64, elapsed.as_secs_f64()))
}

/// To set the server's processor time aside, it is spread over the cores and taken off the time.
pub fn closes(run: &mut Run) -> Result<()> {
    let (minio, cores) =
        (Minio::start(run.lab)?, std::thread::available_parallelism()?.get() as f64);
    for writers in [1, 16] {
        let (mut plain, mut aside) = (Vec::new(), Vec::new());
        for _ in 0..run.size(5, 1) {
            let alone = Instance::mounted(run.lab, Target::Keelfs, &[])?;
            let (count, seconds) = close_for(run, &alone.root, writers)?;
            alone.retire()?;
            let (store, rate) = (shipping(run, &minio, &[])?, count / seconds);
            let before = minio.processor_time()?;
            let (count, seconds) = close_for(run, &store.root, writers)?;
            let server_seconds = (minio.processor_time()? - before).as_secs_f64() / cores;
            store.retire()?;
            plain.push(count / seconds / rate);
            aside.push(count / (seconds - server_seconds) / rate);
        }
        run.note(
            format!("4 KiB closes with a replica against none, {writers} at once"),
            median(&plain),
            "times",
        );
        run.judge(
            "  with the server's processor time set aside",
            median(&aside),
            "times",
            Goal::AtLeast(0.85),
        );
    }
    Ok(())
}

fn replica_status(run: &Run, store: &Instance) -> Result<Value> {
    let status =
        program::run(Command::new(&run.lab.keelfs).args(["status", "--json"]).arg(&store.root))?;
    Ok(serde_json::from_str::<Value>(&status)?["replica"].take())
}

fn requests(run: &Run, store: &Instance) -> Result<f64> {
    let status = replica_status(run, store)?;
    Ok(status["requests"]
        .as_object()
        .context("no requests")?
        .values()
        .filter_map(Value::as_f64)
        .sum())
}

/// Calls `step` at an even pace.
pub(super) fn paced(
    time: Duration,
    each_second: u32,
    mut step: impl FnMut(usize) -> Result<()>,
) -> Result<()> {
    let start = Instant::now();
    let steps = threads::repeat_for(time, |number| {
        std::thread::sleep(
            (Duration::from_secs(number as u64) / each_second).saturating_sub(start.elapsed()),
        );
        step(number)
    });
    steps.map(drop)
}

/// The lag is the age of the oldest change that the replica lacks, read 20 times a second.
pub fn lag_and_requests(run: &mut Run) -> Result<()> {
    let (minio, time) = (Minio::start(run.lab)?, Duration::from_secs(run.size(30, 4)));
    let store = shipping(run, &minio, &[])?;
    for (length, each_second) in [(BLOCK, 50), (64 * KIB, 300)] {
        let (payload, before) = (Payload::new(length), requests(run, &store)?);
        let (root, mut lags) = (&store.root, Vec::new());
        std::thread::scope(|scope| {
            let write = |number| {
                files::put(&root.join(format!("{length}-{number}")), payload.bytes()).map(drop)
            };
            let writer = scope.spawn(move || paced(time, each_second, write));
            paced(time, 20, |_| {
                let lag = replica_status(run, &store)?["lag_seconds"].as_f64().context("no lag")?;
                lags.push(Duration::from_secs_f64(lag));
                Ok(())
            })?;
            writer.join().expect("the writer panicked")
        })?;
        let load = format!("{each_second} files of {} KiB a second", length / KIB);
        run.judge(
            format!("p99 of the lag under {load}"),
            percentile_ms(&mut lags, 99) / 1e3,
            "s",
            Goal::AtMost(2.0),
        );
        run.note("  requests", (requests(run, &store)? - before) / time.as_secs_f64(), "a second");
    }
    std::thread::sleep(Duration::from_secs(run.size(10, 3)));
    let before = requests(run, &store)?;
    std::thread::sleep(time);
    run.judge(
        format!("requests in {time:?} of an idle store"),
        requests(run, &store)? - before,
        "",
        Goal::AtMost(0.0),
    );
    Ok(())
}

pub fn safe_closes(run: &mut Run) -> Result<()> {
    let minio = Minio::start(run.lab)?;
    for (writers, goal) in [(1, 1.0), (16, 5.0)] {
        let mut rates = [const { Vec::new() }; 3];
        for _ in 0..run.size(ROUNDS, 1) {
            let rate =
                |root: &Path| close_for(run, root, writers).map(|(count, seconds)| count / seconds);
            let store = shipping(run, &minio, &["--durability", "replica"])?;
            rates[0].push(rate(&store.root)?);
            store.retire()?;
            for (name, rates) in PeerMount::NAMES.into_iter().zip(&mut rates[1..]) {
                rates.push(rate(&PeerMount::new(&minio, name)?.root)?);
            }
        }
        let [keelfs, rclone, s3fs] = rates.map(|it| median(&it));
        run.note(
            format!("4 KiB closes that wait for the server, {writers} at once: keelfs"),
            keelfs,
            "files/s",
        );
        run.note("  rclone mount", rclone, "files/s");
        run.note("  s3fs", s3fs, "files/s");
        run.judge(
            "  keelfs against the better of those",
            keelfs / rclone.max(s3fs),
            "times",
            Goal::AtLeast(goal),
        );
    }
    Ok(())
}

/// Gives a store that has files a replica, and restores that. Returns the seconds of each.
fn upload_and_restore(run: &Run, minio: &Minio, store: &mut Instance) -> Result<[f64; 2]> {
    disk::evict(&store.backing)?;
    minio.mount(store, "store", &["--verify", "read"])?;
    let upload = store.keelfs(SYNC, &[])?.as_secs_f64();
    store.unmount()?;
    disk::evict(&minio.server.objects())?;
    let restored = minio.folder.path().join("restored");
    Ok([
        upload,
        timed(minio.client(&run.lab.keelfs).args(["restore", &Minio::url("store")]).arg(restored))?,
    ])
}

/// The same for restic, with the sync that a restore by keelfs includes.
fn back_up_and_restore(minio: &Minio, files: &Path) -> Result<[f64; 2]> {
    program::run(&mut minio.restic(&["init"]))?;
    disk::evict(files)?;
    let backup = timed(minio.restic(&["backup"]).arg(files))?;
    disk::evict(&minio.server.objects())?;
    let start = Instant::now();
    program::run(
        minio.restic(&["restore", "latest", "--target"]).arg(minio.folder.path().join("by-restic")),
    )?;
    disk::settle(minio.folder.path())?;
    Ok([backup, start.elapsed().as_secs_f64()])
}

pub fn large_files(run: &mut Run) -> Result<()> {
    const OBJECT: usize = 16 * MIB;
    let (count, mut rates) = (run.size(128, 16), [const { Vec::new() }; 7]);
    for _ in 0..run.size(ROUNDS, 1) {
        let (minio, mut store) =
            (Minio::start(run.lab)?, Instance::mounted(run.lab, Target::Keelfs, &[])?);
        let (plain, mut bytes) = (minio.folder.path().join("plain"), vec![0; OBJECT]);
        fs::create_dir(&plain)?;
        for name in (0..count).map(|number: usize| number.to_string()) {
            fastrand::fill(&mut bytes);
            [&plain, &store.root]
                .iter()
                .try_for_each(|it| files::put(&it.join(&name), &bytes).map(drop))?;
        }
        store.unmount()?;
        disk::settle(&plain)?;
        let [put, get, save] = minio.raw_seconds(&plain.join("0"), count, 4)?;
        let seconds = [
            [put, get],
            upload_and_restore(run, &minio, &mut store)?,
            back_up_and_restore(&minio, &plain)?,
        ];
        for (rates, seconds) in rates.iter_mut().zip(seconds.as_flattened().iter().chain([&save])) {
            rates.push(mebibytes((count * OBJECT) as u64) / seconds);
        }
    }
    for (way, what) in ["first upload", "restore"].into_iter().enumerate() {
        let [raw, keelfs, restic] = [0, 2, 4].map(|who| median(&rates[who + way]));
        run.note(
            format!("{what} of {} MiB in large files: keelfs", count * OBJECT / MIB),
            keelfs,
            "MiB/s",
        );
        run.note("  restic", restic, "MiB/s");
        run.note("  the server's raw rate", raw, "MiB/s");
        run.judge("  keelfs against that", keelfs / raw, "times", Goal::AtLeast(0.8));
    }
    run.note("  curl, onto the disk", median(&rates[6]), "MiB/s");
    Ok(())
}

pub fn small_files(run: &mut Run) -> Result<()> {
    let (minio, mut store) = (Minio::start(run.lab)?, run.template.copy()?);
    let [upload, keelfs] =
        upload_and_restore(run, &minio, &mut store)?.map(|seconds| run.files as f64 / seconds);
    run.note(format!("first upload of {} small files", run.files), upload, "files/s");
    run.judge("their restore", keelfs, "files/s", Goal::AtLeast(20_000.0));
    let plain = minio.folder.path().join("plain");
    Layout::Spread.create(&plain, 0..run.files)?;
    let [_, restic] =
        back_up_and_restore(&minio, &plain)?.map(|seconds| run.files as f64 / seconds);
    run.note("  by restic", restic, "files/s");
    run.judge("  keelfs against that", keelfs / restic, "times", Goal::AtLeast(1.0));
    Ok(())
}

/// Each second, 16 of the files are written anew. They have 4 KiB to 1 MiB.
pub fn churn(run: &mut Run, time: Duration) -> Result<()> {
    let (minio, count, keep) = (Minio::start(run.lab)?, run.size(4000, 400), run.size("30s", "1s"));
    let (store, payload) = (shipping(run, &minio, &["--keep", keep])?, Payload::new(MIB));
    let length = |file: usize| BLOCK << (file % 9);
    let write = |file: usize| {
        files::put(&store.root.join(file.to_string()), &payload.bytes()[..length(file)]).map(drop)
    };
    (0..count).try_for_each(write)?;
    let live_bytes = (0..count).map(length).sum::<usize>() as f64;
    let (mut rng, mut sizes) = (fastrand::Rng::with_seed(1), Vec::new());
    paced(time, 16, |number| {
        if number % 16 == 0 {
            sizes.push(disk::used_bytes(&minio.server.objects())? as f64 / live_bytes);
        }
        write(rng.usize(..count))
    })?;
    let peak = |sizes: &[f64]| sizes.iter().copied().fold(0.0, f64::max);
    let (middle, last) = sizes[sizes.len() / 3..].split_at(sizes.len() / 3);
    let what = format!(
        "peak size in {time:?} under --keep {keep}, against {:.0} MiB live",
        mebibytes(live_bytes as u64)
    );
    run.judge(what, peak(&sizes), "times", Goal::AtMost(2.0));
    run.judge(
        "  its peak in the last third against the second",
        peak(last) / peak(middle),
        "times",
        Goal::AtMost(1.1),
    );
    Ok(())
}
