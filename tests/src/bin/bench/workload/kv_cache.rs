//! The disk tier of a language model's KV cache: many threads that put and get large blocks in one folder.

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::{Meter, Sample, Settings};
use crate::files::{self, MIB, Payload};
use crate::target::Instance;
use crate::threads;

const THREADS: usize = 32;
const TOTAL_BYTES: usize = 1024 * MIB;

#[derive(Clone, Copy)]
pub enum Style {
    FinalName,
    /// `O_EXCL|O_DIRECT` to a temporary name, then rename.
    DirectThenRename,
}

/// Every put ends whole and durable, so a target without a durable close syncs and renames in both styles.
pub fn put(on: &mut Instance, settings: &Settings, length: usize, style: Style) -> Result<Sample> {
    let (payload, blocks) = (Payload::new(length), block_count(settings, length));
    let root = File::open(&on.root)?;
    let folder_to_sync = (!on.target.close_is_durable()).then_some(&root);
    let put = |block| match (style, folder_to_sync) {
        (Style::FinalName, None) => files::put(&block_path(&on.root, block), payload.bytes()),
        (Style::FinalName, folder) => {
            files::put_by_rename(&block_path(&on.root, block), payload.bytes(), 0, folder)
        }
        (Style::DirectThenRename, folder) => files::put_by_rename(
            &block_path(&on.root, block),
            payload.bytes(),
            libc::O_DIRECT,
            folder,
        ),
    };
    settings.warm_memory(on)?;
    let meter = Meter::start(on)?;
    let (closes, elapsed) = threads::timed(THREADS, |thread| {
        (thread..blocks).step_by(THREADS).map(put).collect::<Result<Vec<_>>>()
    })?;
    Ok(Sample { closes: closes.concat(), ..meter.finish_in(blocks * length / MIB, elapsed)? })
}

pub fn get(on: &mut Instance, settings: &Settings, length: usize) -> Result<Sample> {
    let (payload, blocks) = (Payload::new(length), block_count(settings, length));
    threads::share(4, blocks, |block| {
        files::put(&block_path(&on.root, block), payload.bytes()).map(drop)
    })?;
    on.make_cold()?;
    // Filled beforehand, so that page faults in the readers' buffers are off the clock.
    let buffers: Vec<_> =
        (0..THREADS.min(blocks)).map(|_| std::sync::Mutex::new(vec![1; length])).collect();
    let meter = Meter::start(on)?;
    let (_, elapsed) = threads::timed(buffers.len(), |thread| {
        let mut buffer = buffers[thread].lock().expect("each buffer has one user");
        let mut own = (thread..blocks).step_by(buffers.len());
        own.try_for_each(|block| {
            files::get(&block_path(&on.root, block), payload.bytes(), &mut buffer)
        })
    })?;
    meter.finish_in(blocks * length / MIB, elapsed)
}

fn block_count(settings: &Settings, length: usize) -> usize {
    TOTAL_BYTES / settings.divisor / length
}

fn block_path(root: &Path, block: usize) -> PathBuf {
    root.join(format!("{block:016x}.kv"))
}
