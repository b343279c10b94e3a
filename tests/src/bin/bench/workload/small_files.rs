//! Workloads of many files.

use std::fs::{self, File};
use std::path::PathBuf;

use anyhow::{Result, ensure};

use super::{Meter, Sample, Settings};
use crate::files::{self, BLOCK, Payload};
use crate::target::Instance;
use crate::threads;

/// Each writer has a folder of its own, so that the kernel's lock on a folder is not what is measured.
pub fn durable(
    on: &mut Instance,
    settings: &Settings,
    length: usize,
    writers: usize,
) -> Result<Sample> {
    let payload = Payload::new(length);
    let folders: Vec<_> =
        (0..writers).map(|writer| on.root.join(format!("writer-{writer}"))).collect();
    folders.iter().try_for_each(fs::create_dir)?;
    let close_is_durable = on.target.close_is_durable();
    let meter = Meter::start(on)?;
    let (closes, elapsed) = threads::timed(writers, |writer| {
        let folder = File::open(&folders[writer])?;
        threads::repeat_for(settings.time, |number| {
            let path = folders[writer].join(format!("file-{number}"));
            if close_is_durable {
                files::put(&path, payload.bytes())
            } else {
                files::put_by_rename(&path, payload.bytes(), 0, Some(&folder))
            }
        })
    })?;
    let closes = closes.concat();
    let sample = meter.finish_in(closes.len(), elapsed)?;
    Ok(Sample { closes, ..sample })
}

/// The files are read in another order than they were written, so that no read-ahead in a pack helps.
pub fn read_cold(on: &mut Instance, settings: &Settings) -> Result<Sample> {
    let payload = Payload::new(BLOCK);
    let mut paths = populate(on, 8000 / settings.divisor, &payload)?;
    fastrand::Rng::with_seed(1).shuffle(&mut paths);
    on.make_cold()?;
    let meter = Meter::start(on)?;
    threads::share(2, paths.len(), |index| {
        files::get(&paths[index], payload.bytes(), &mut [0; BLOCK])
    })?;
    meter.finish(paths.len())
}

pub fn read_warm(on: &mut Instance, settings: &Settings) -> Result<Sample> {
    let payload = Payload::new(BLOCK);
    let paths = populate(on, 1000, &payload)?;
    let read = |path: &PathBuf| files::get(path, payload.bytes(), &mut [0; BLOCK]);
    settings.repeat_warm(on, paths.len(), || paths.iter().try_for_each(read))
}

pub fn stat_warm(on: &mut Instance, settings: &Settings) -> Result<Sample> {
    let paths = populate(on, 1000, &Payload::new(BLOCK))?;
    settings.repeat_warm(on, paths.len(), || {
        for path in &paths {
            ensure!(
                fs::metadata(path)?.len() == BLOCK as u64,
                "{} has the wrong size",
                path.display()
            );
        }
        Ok(())
    })
}

fn populate(on: &Instance, count: usize, payload: &Payload) -> Result<Vec<PathBuf>> {
    const FOLDERS: usize = 16;
    (0..FOLDERS).try_for_each(|folder| fs::create_dir(on.root.join(format!("folder-{folder}"))))?;
    let paths: Vec<_> = (0..count)
        .map(|file| on.root.join(format!("folder-{}/file-{file}", file % FOLDERS)))
        .collect();
    threads::share(FOLDERS, count, |index| files::put(&paths[index], payload.bytes()).map(drop))?;
    Ok(paths)
}
