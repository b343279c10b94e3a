//! What `--compress zstd` saves, beside btrfs, and what it costs.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::Result;

use super::replica::{ROUNDS, close_for};
use super::{Goal, Run, mebibytes};
use crate::files::{self, MIB};
use crate::image::{Format, Image};
use crate::statistics::median;
use crate::target::{Instance, Target};
use crate::{disk, program};

const FLAGS: &[&str] = &["--compress=zstd"];

fn shell(script: &str, folder: &Path) -> Result<()> {
    program::run(Command::new("sh").args(["-ec", script]).current_dir(folder)).map(drop)
}

/// With btrfs it is the growth of what `df` calls used, so its metadata counts too.
fn on_btrfs(run: &Run, script: &str) -> Result<u64> {
    let folder = tempfile::tempdir_in(&run.lab.folder)?;
    let image = Image::new(folder.path(), Format::Btrfs)?;
    program::run(Command::new("mount").args(["-o", "remount,compress=zstd:1"]).arg(&image.root))?;
    let used_bytes = || {
        disk::settle(&image.root)?;
        let disk = nix::sys::statvfs::statvfs(&image.root)?;
        anyhow::Ok((disk.blocks() - disk.blocks_free()) * disk.fragment_size())
    };
    let before = used_bytes()?;
    shell(script, &image.root)?;
    Ok(used_bytes()? - before)
}

pub fn sizes(run: &mut Run) -> Result<()> {
    for (what, script, goal) in [
        ("C headers as a tar", "tar -C /usr -cf headers.tar include", 0.3),
        ("C headers as single files", "cp -r /usr/include .", 0.4),
        ("random bytes", "head -c 256M /dev/urandom >random", 1.02),
    ] {
        let mut store = Instance::mounted(run.lab, Target::Keelfs, FLAGS)?;
        shell(script, &store.root)?;
        let sizes =
            disk::files_below(&store.root)?.into_iter().map(|path| Ok(fs::metadata(path)?.len()));
        let bytes = sizes.sum::<Result<u64>>()? as f64;
        store.keelfs(&["vacuum"], &[])?;
        store.unmount()?;
        let stored = disk::used_bytes(&store.backing.join("data"))? as f64;
        run.judge(
            format!("{what}, {:.0} MiB, in data files", mebibytes(bytes as u64)),
            stored / bytes,
            "times",
            Goal::AtMost(goal),
        );
        let catalog = disk::files_below(&store.backing.join("checkpoints"))?
            .pop()
            .map(fs::metadata)
            .transpose()?;
        run.note(
            "  with a checkpoint",
            (stored + catalog.map_or(0, |it| it.len()) as f64) / bytes,
            "times",
        );
        run.note(
            "  on btrfs with zstd:1, with its metadata",
            on_btrfs(run, script)? as f64 / bytes,
            "times",
        );
    }
    Ok(())
}

pub fn speeds(run: &mut Run) -> Result<()> {
    let mut store = Instance::mounted(run.lab, Target::Keelfs, FLAGS)?;
    let copies = run.size(4, 1);
    shell(
        &format!("for copy in $(seq {copies}); do tar -C /usr -cf - include; done >headers"),
        &store.root,
    )?;
    store.keelfs(&["vacuum"], &[])?;
    let (path, mut rates) = (store.root.join("headers"), [const { Vec::new() }; 2]);
    let size = fs::metadata(&path)?.len() as f64 / MIB as f64;
    for _ in 0..ROUNDS {
        store.make_cold()?;
        let before = store.processor_time()?;
        let seconds = super::s3_peers::timed(
            Command::new("dd")
                .args(["if=headers", "of=/dev/null", "bs=1M"])
                .current_dir(&store.root),
        )?;
        rates[0].push(size / seconds);
        rates[1].push(
            size / (store.processor_time()? - before).max(Duration::from_millis(1)).as_secs_f64(),
        );
    }
    run.note("cold read of compressed headers", median(&rates[0]), "MiB/s");
    run.judge(
        "  for each second of the daemon's processor time",
        median(&rates[1]),
        "MiB",
        Goal::AtLeast(600.0),
    );

    let (text, mut ratios) = (fs::read(&path)?, Vec::new());
    let rate = |flags: &[&str]| {
        let store = Instance::mounted(run.lab, Target::Keelfs, flags)?;
        files::put(&store.root.join("backlog"), &text)?;
        let (closes, seconds) = close_for(run, &store.root, 1)?;
        store.retire().map(|()| closes / seconds)
    };
    for _ in 0..run.size(ROUNDS, 1) {
        ratios.push(rate(FLAGS)? / rate(&[])?);
    }
    run.note(
        "4 KiB closes while those are being compressed, against no compression",
        median(&ratios),
        "times",
    );
    Ok(())
}
