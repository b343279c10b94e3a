//! Data that is only on MinIO: in a lazily restored store, under a local size, and in a follower.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::population::Layout;
use super::replica::{ROUNDS, SYNC, close_for, paced, shipping};
use super::s3_peers::{Minio, PeerMount, timed};
use super::{Goal, Run, daemon, mebibytes, relay};
use crate::files::{self, BLOCK, MIB, Payload};
use crate::statistics::{median, percentile_ms};
use crate::target::{Instance, Target};
use crate::{disk, threads};

/// Runs `measure` on a server that is reached directly, and then through a relay.
fn near_and_far(
    run: &mut Run,
    minio: &mut Minio,
    mut measure: impl FnMut(&mut Run, &Minio, &str) -> Result<()>,
) -> Result<()> {
    measure(run, minio, "direct")?;
    minio.endpoint = relay::start(&minio.server.endpoint(), Duration::from_millis(30))?;
    measure(run, minio, "30 ms away")
}

/// A store that has taken the replica over and has none of its data, and the seconds that this took.
fn lazy<'a>(run: &Run<'a>, minio: &Minio, flags: &[&str]) -> Result<(Instance<'a>, f64)> {
    let mut store = Instance::unmounted(run.lab, Target::Keelfs, &[])?;
    disk::evict(&minio.server.objects())?;
    let words = ["restore", "--lazy", "--take-over", &Minio::url("store")];
    let seconds = timed(minio.client(&run.lab.keelfs).args(words).arg(&store.backing))?;
    let mounting = minio.mount_with(&mut store, flags)?;
    Ok((store, seconds + mounting.as_secs_f64()))
}

/// The medians of what `read` gives in keelfs, rclone and s3fs, each freshly mounted.
fn cold_rates(
    run: &Run,
    minio: &Minio,
    read: impl Fn(&Path, bool) -> Result<f64>,
) -> Result<[f64; 3]> {
    let mut rates = [const { Vec::new() }; 3];
    for _ in 0..run.size(ROUNDS, 1) {
        let (store, _) = lazy(run, minio, &["--local-size=4G"])?;
        store.keelfs(SYNC, &[])?;
        disk::evict(&minio.server.objects())?;
        rates[0].push(read(&store.root, true)?);
        drop(store);
        for (name, rates) in PeerMount::NAMES.into_iter().zip(&mut rates[1..]) {
            disk::evict(&minio.server.objects())?;
            rates.push(read(&PeerMount::new(minio, name)?.root, false)?);
        }
    }
    Ok(rates.map(|it| median(&it)))
}

/// Has `write` fill the replica of a store, and the bucket itself for the peers.
fn fill(run: &Run, minio: &Minio, write: impl Fn(&Path, bool) -> Result<()>) -> Result<()> {
    let mut store = Instance::unmounted(run.lab, Target::Keelfs, &[])?;
    minio.mount(&mut store, "store", &[])?;
    write(&store.root, true)?;
    store.keelfs(SYNC, &[])?;
    store.retire()?;
    write(&PeerMount::new(minio, "s3fs")?.root, false)
}

pub fn stream(run: &mut Run) -> Result<()> {
    let (mut minio, size) = (Minio::start(run.lab)?, run.size(1024, 128));
    fill(run, &minio, |root, _| files::write_large(&root.join("large"), size).map(drop))?;
    let object = minio.folder.path().join("object");
    files::write_large(&object, 16)?;
    near_and_far(run, &mut minio, |run, minio, way| {
        let read = |root: &Path, _| {
            Ok(size as f64 / files::read_large(&root.join("large"), size)?.as_secs_f64())
        };
        let [keelfs, rclone, s3fs] = cold_rates(run, minio, read)?;
        let [_, raw, saved] = minio.raw_seconds(&object, size / 16, 8)?.map(|it| size as f64 / it);
        run.note(format!("cold read of {size} MiB, {way}: keelfs"), keelfs, "MiB/s");
        run.note("  rclone mount", rclone, "MiB/s");
        run.note("  s3fs", s3fs, "MiB/s");
        run.note("  curl, onto the disk", saved, "MiB/s");
        run.note("  the server's raw rate", raw, "MiB/s");
        run.judge("  keelfs against that", keelfs / raw, "times", Goal::AtLeast(0.8));
        Ok(())
    })
}

pub fn tree(run: &mut Run) -> Result<()> {
    let (mut minio, payload) = (Minio::start(run.lab)?, Payload::new(BLOCK));
    // The peers take as long for each file, so a few hundred tell their rate.
    let counts = run.size([200, 10_000], [50, 2000]);
    let paths = |root: &Path, is_keelfs: bool| -> Vec<PathBuf> {
        (0..counts[usize::from(is_keelfs)])
            .map(|file| root.join(format!("tree/{}/{file}", file / 100)))
            .collect()
    };
    fill(run, &minio, |root, is_keelfs| {
        paths(root, is_keelfs).iter().try_for_each(|path| {
            path.parent().map_or(Ok(()), fs::create_dir_all)?;
            files::put(path, payload.bytes()).map(drop)
        })
    })?;
    near_and_far(run, &mut minio, |run, minio, way| {
        let [keelfs, rclone, s3fs] = cold_rates(run, minio, |root, is_keelfs| {
            let paths = paths(root, is_keelfs);
            threads::share(1, paths.len(), |file| {
                files::get(&paths[file], payload.bytes(), &mut [0; BLOCK])
            })
        })?;
        run.note(
            format!("cold read of 4 KiB files in the order written, {way}: keelfs"),
            keelfs,
            "files/s",
        );
        run.note("  rclone mount", rclone, "files/s");
        run.note("  s3fs", s3fs, "files/s");
        run.judge(
            "  keelfs against the better of those",
            keelfs / rclone.max(s3fs),
            "times",
            Goal::AtLeast(10.0),
        );
        Ok(())
    })
}

/// Both stores have a replica, and the data is within the local size. The kernel's pages are dropped.
pub fn warm(run: &mut Run) -> Result<()> {
    let (mut minio, size) = (Minio::start(run.lab)?, run.size(256, 64));
    near_and_far(run, &mut minio, |run, minio, way| {
        let rates = |flags: &[&str]| {
            let store = shipping(run, minio, flags)?;
            let (path, mut seconds) = (store.root.join("large"), Vec::new());
            files::write_large(&path, size)?;
            store.keelfs(SYNC, &[])?;
            for _ in 0..5 {
                disk::drop_pages(&fs::File::open(&path)?)?;
                seconds.push(files::read_large(&path, size)?.as_secs_f64());
            }
            let (closes, closing) = close_for(run, &store.root, 1)?;
            store.retire().map(|()| [1.0 / median(&seconds), closes / closing])
        };
        let pairs =
            (0..run.size(ROUNDS, 1)).map(|_| Ok((rates(&["--local-size=1G"])?, rates(&[])?)));
        let pairs = pairs.collect::<Result<Vec<_>>>()?;
        for (at, what) in ["reads of local data", "4 KiB closes"].into_iter().enumerate() {
            let ratio =
                median(&Vec::from_iter(pairs.iter().map(|(with, without)| with[at] / without[at])));
            run.judge(
                format!("{what} with a local size against none, {way}"),
                ratio,
                "times",
                Goal::AtLeast(0.95),
            );
        }
        Ok(())
    })
}

/// From the return of a close until the follower has read that file.
pub fn follower(run: &mut Run) -> Result<()> {
    let (mut minio, time) = (Minio::start(run.lab)?, Duration::from_secs(run.size(30, 4)));
    near_and_far(run, &mut minio, |run, minio, way| {
        let [mut owner, mut follower] = [
            Instance::unmounted(run.lab, Target::Keelfs, &[])?,
            Instance::unmounted(run.lab, Target::Keelfs, &[])?,
        ];
        let (prefix, payload) = (fastrand::u64(..).to_string(), Payload::new(BLOCK));
        minio.mount(&mut owner, &prefix, &[])?;
        owner.keelfs(SYNC, &[])?;
        minio.mount_with(&mut follower, &["--follow", &Minio::url(&prefix)])?;
        let ((sender, closes), root, bytes) = (mpsc::channel(), &owner.root, payload.bytes());
        let mut lags = std::thread::scope(|scope| {
            let write = move |file: usize| {
                files::put(&root.join(file.to_string()), bytes)?;
                Ok(sender.send((file, Instant::now()))?)
            };
            let writer = scope.spawn(move || paced(time, 20, write));
            let lags = closes.iter().map(|(file, closed)| {
                let path = follower.root.join(file.to_string());
                while !path.exists() && closed.elapsed() < time {
                    std::thread::sleep(Duration::from_millis(5));
                }
                files::get(&path, bytes, &mut [0; BLOCK]).map(|()| closed.elapsed())
            });
            let lags = lags.collect::<Result<Vec<_>>>();
            writer.join().expect("the writer panicked").and(lags)
        })?;
        let p99 = percentile_ms(&mut lags, 99) / 1e3;
        run.judge(
            format!("p99 until a follower has read a closed file, {way}"),
            p99,
            "s",
            Goal::AtMost(3.0),
        );
        Ok(())
    })
}

pub fn ten_times(run: &mut Run) -> Result<()> {
    let (minio, size) = (Minio::start(run.lab)?, run.size(256, 32));
    let store = shipping(run, &minio, &[&format!("--local-size={size}M")])?;
    let (mut memory, mut disk_bytes, start) = (Vec::new(), 0, Instant::now());
    for step in 0..20 {
        let path = store.root.join((step % 10).to_string());
        std::thread::scope(|scope| {
            let work = scope.spawn(|| {
                if step < 10 {
                    files::write_large(&path, size)
                } else {
                    files::read_large(&path, size)
                }
            });
            while !work.is_finished() {
                disk_bytes = disk_bytes.max(disk::used_bytes(&store.backing.join("data"))?);
                std::thread::sleep(Duration::from_millis(20));
            }
            work.join().expect("the worker panicked")
        })?;
        disk::drop_pages(&fs::File::open(&path)?)?;
        memory.push(mebibytes(daemon::peak_resident_bytes(&store)?));
    }
    let rate = (20 * size) as f64 / start.elapsed().as_secs_f64();
    run.note(format!("ten times a local size of {size} MiB, written and read back"), rate, "MiB/s");
    run.note("  peak size of the data files", disk_bytes as f64 / (size * MIB) as f64, "times");
    for (step, what) in [
        (1, "twice the size is written"),
        (9, "all is"),
        (11, "twice the size is read"),
        (19, "all is"),
    ] {
        run.note(format!("  peak memory once {what}"), memory[step], "MiB");
    }
    Ok(())
}

pub fn lazy_start(run: &mut Run) -> Result<()> {
    let (mut minio, mut store, size) =
        (Minio::start(run.lab)?, run.template.copy()?, run.size(10 << 10, 128));
    minio.mount(&mut store, "store", &["--verify=read", "--local-size=1G"])?;
    files::write_large(&store.root.join("large"), size)?;
    store.keelfs(SYNC, &[])?;
    store.retire()?;
    near_and_far(run, &mut minio, |run, minio, way| {
        let (mut store, seconds) = lazy(run, minio, &[])?;
        let start = Instant::now();
        fs::read(Layout::Spread.path(&store.root, run.files / 2))?;
        let seconds = seconds + start.elapsed().as_secs_f64();
        run.judge(
            format!("lazy restore of {} files and {size} MiB, mount and a read, {way}", run.files),
            seconds,
            "s",
            Goal::AtMost(5.0),
        );
        store.unmount()
    })
}
