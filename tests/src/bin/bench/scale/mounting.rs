//! How long a cold mount takes, and how many descriptors a large store needs.

use std::path::PathBuf;

use anyhow::{Result, bail};

use super::{Goal, Run};
use crate::files::{self, BLOCK, KIB, Payload};
use crate::target::{Instance, Target};
use crate::{disk, threads};

/// Seconds to mount an unmounted store of which nothing is in memory.
pub fn cold_mount_seconds(store: &mut Instance) -> Result<f64> {
    disk::evict(&store.backing)?;
    Ok(store.mount()?.as_secs_f64())
}

pub fn small_files(run: &mut Run) -> Result<()> {
    let (mut store, files) = (run.template.copy()?, run.files);
    let seconds = cold_mount_seconds(&mut store)?;
    run.judge(
        format!("mount of {files} small files, all verified"),
        files as f64 / seconds,
        "files/s",
        Goal::AtLeast(1e5),
    );
    store.unmount()?;
    store.flags = vec!["--verify=read".to_owned()];
    let seconds = cold_mount_seconds(&mut store)?;
    run.judge(
        "the same with --verify read, for each million files",
        seconds * 1e6 / files as f64,
        "s",
        Goal::AtMost(1.0),
    );
    store.unmount()
}

pub fn large_files(run: &mut Run) -> Result<()> {
    let mebibytes = run.size(4096, 256);
    let mut host = Instance::mounted(run.lab, Target::Host, &[])?;
    files::write_large(&host.root.join("large"), mebibytes)?;
    host.make_cold()?;
    let host_rate =
        mebibytes as f64 / files::read_large(&host.root.join("large"), mebibytes)?.as_secs_f64();
    run.note(format!("cold read of {mebibytes} MiB on the host"), host_rate, "MiB/s");

    let mut store = Instance::mounted(run.lab, Target::Keelfs, &[])?;
    files::write_large(&store.root.join("large"), mebibytes)?;
    store.unmount()?;
    let rate = mebibytes as f64 / cold_mount_seconds(&mut store)?;
    run.note(format!("mount of {mebibytes} MiB, all verified"), rate, "MiB/s");
    run.judge("that mount against the host's read", rate / host_rate, "times", Goal::AtLeast(0.8));
    store.unmount()
}

/// Writes, verifies and reads back `count` objects that have a data file each.
pub fn descriptors(run: &mut Run, count: usize) -> Result<()> {
    const LIMIT: &[&str] = &["prlimit", "--nofile=1024:1024"];
    let payload = Payload::new(length_with_own_data_file(run)?);
    let mut store = Instance::unmounted(run.lab, Target::Keelfs, &[])?;
    let paths: Vec<PathBuf> =
        (0..count).map(|file| store.root.join(format!("file-{file}"))).collect();
    store.mount_under(LIMIT)?;
    let written =
        threads::share(8, count, |file| files::put(&paths[file], payload.bytes()).map(drop))?;
    store.unmount()?;
    let data_files = disk::files_below(&store.backing.join("data"))?.len();
    run.judge(
        "data files, written under 1,024 descriptors",
        data_files as f64,
        "files",
        Goal::AtLeast(count as f64),
    );
    run.note("writing them", written, "files/s");
    run.note("mounting them", store.mount_under(LIMIT)?.as_secs_f64(), "s");
    let get = |file: usize| {
        files::get(&paths[file], payload.bytes(), &mut vec![0; payload.bytes().len()])
    };
    run.note("reading them back", threads::share(8, count, get)?, "files/s");
    store.unmount()
}

/// Found by trial, so that the check needs as little disk as it can wherever the threshold lies.
fn length_with_own_data_file(run: &Run) -> Result<usize> {
    const TRIAL_FILES: usize = 32;
    for length in [128, 256, 512, 1024].map(|kibibytes| kibibytes * KIB + BLOCK) {
        let store = Instance::mounted(run.lab, Target::Keelfs, &[])?;
        let payload = Payload::new(length);
        threads::share(1, TRIAL_FILES, |file| {
            files::put(&store.root.join(file.to_string()), payload.bytes()).map(drop)
        })?;
        if disk::files_below(&store.backing.join("data"))?.len() >= TRIAL_FILES {
            return Ok(length);
        }
    }
    bail!("objects of over 1 MiB do not get a data file each")
}
