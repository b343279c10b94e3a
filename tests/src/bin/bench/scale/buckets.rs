//! What it costs to delete a bucket of many objects.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::interference::closes_during;
use super::population::Layout;
use super::{Goal, Run, mebibytes};
use crate::statistics::percentile_ms;
use crate::target::{Instance, Target};
use crate::{disk, files};

pub fn delete(run: &mut Run) -> Result<()> {
    let mut store = Instance::mounted(run.lab, Target::KeelfsAsync, &[])?;
    store.keelfs(&["bucket", "create"], &["doomed"])?;
    let bucket = store.root.join("doomed");
    Layout::Spread.create(&bucket, 0..run.files)?;
    // The next mount adds to none of these data files, so the bucket is all that they hold.
    store.unmount()?;
    let data_files = disk::files_below(&store.backing.join("data"))?;
    let data_bytes = disk::used_bytes(&store.backing.join("data"))?;
    store.target = Target::Keelfs;
    store.mount()?;
    files::put(&store.root.join("bystander"), b"stays")?;

    let (mut deleting, mut freeing) = (Duration::ZERO, Duration::ZERO);
    let mut closes = closes_during(&store, || {
        let start = Instant::now();
        deleting = store.keelfs(&["bucket", "delete", "--force"], &["doomed"])?;
        ensure!(!bucket.exists(), "the bucket is still there");
        // One file holds the store's id, and stays.
        while data_files.iter().filter(|file| file.exists()).count() > 1 {
            ensure!(start.elapsed() < Duration::from_secs(600), "its data files are never freed");
            std::thread::sleep(Duration::from_millis(10));
        }
        freeing = start.elapsed();
        Ok(())
    })?;
    let what = format!("`keelfs bucket delete` of {} objects", run.files);
    run.judge(what, deleting.as_secs_f64() * 1e3, "ms", Goal::AtMost(100.0));
    let what = format!("until its {:.0} MiB of data files are gone", mebibytes(data_bytes));
    run.note(what, freeing.as_secs_f64(), "s");
    run.note("p99 of small closes meanwhile", percentile_ms(&mut closes, 99), "ms");
    store.unmount()
}
