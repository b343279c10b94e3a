//! Workloads of one large file.

use std::fs::File;
use std::os::unix::fs::FileExt;

use anyhow::Result;

use super::{Meter, Sample, Settings};
use crate::files::{self, BLOCK, MIB, Payload};
use crate::target::Instance;
use crate::threads;

const STREAM_MEBIBYTES: usize = 512;
const RANDOM_MEBIBYTES: usize = 128;

pub fn write(on: &mut Instance, settings: &Settings) -> Result<Sample> {
    let mebibytes = STREAM_MEBIBYTES / settings.divisor;
    settings.warm_memory(on)?;
    Meter::start(on)?.finish_in(mebibytes, files::write_large(&on.root.join("large"), mebibytes)?)
}

pub fn read_cold(on: &mut Instance, settings: &Settings) -> Result<Sample> {
    let (path, mebibytes) = (on.root.join("large"), STREAM_MEBIBYTES / settings.divisor);
    files::write_large(&path, mebibytes)?;
    on.make_cold()?;
    Meter::start(on)?.finish_in(mebibytes, files::read_large(&path, mebibytes)?)
}

pub fn read_warm(on: &mut Instance, settings: &Settings) -> Result<Sample> {
    // Enough that looking at the clock costs nothing beside them.
    const READS_IN_A_STEP: usize = 1000;
    let (path, mebibytes) = (on.root.join("large"), RANDOM_MEBIBYTES / settings.divisor);
    files::write_large(&path, mebibytes)?;
    // Opened before the pages are warmed, because some filesystems drop them at each open.
    let file = File::open(&path)?;
    files::read_large(&path, mebibytes)?;
    let (mut random, mut block) = (fastrand::Rng::with_seed(1), [0; BLOCK]);
    let meter = Meter::start(on)?;
    let steps = threads::repeat_for(settings.time, |_| {
        Ok((0..READS_IN_A_STEP)
            .try_for_each(|_| file.read_exact_at(&mut block, any_block(&mut random, mebibytes)))?)
    })?;
    meter.finish(steps.len() * READS_IN_A_STEP)
}

pub fn overwrite(on: &mut Instance, settings: &Settings) -> Result<Sample> {
    let (path, mebibytes) = (on.root.join("large"), RANDOM_MEBIBYTES / settings.divisor);
    files::write_large(&path, mebibytes)?;
    let file = File::options().read(true).write(true).open(&path)?;
    let (mut random, payload) = (fastrand::Rng::with_seed(1), Payload::new(BLOCK));
    let meter = Meter::start(on)?;
    let syncs = threads::repeat_for(settings.time, |_| {
        file.write_all_at(payload.bytes(), any_block(&mut random, mebibytes))?;
        Ok(file.sync_data()?)
    })?;
    meter.finish(syncs.len())
}

fn any_block(random: &mut fastrand::Rng, mebibytes: usize) -> u64 {
    (random.usize(..mebibytes * MIB / BLOCK) * BLOCK) as u64
}
