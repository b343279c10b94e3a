//! Waits for a store that its last daemon is just letting go of, and refuses one that is in use.

use std::ops::ControlFlow;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use keelfs_fs::engine::StoreError;

use super::client::Connection;
use super::protocol::Phase;
use crate::failure::{Result, fail};
use crate::host::mount_table::MountTable;
use crate::output::{note, show};

const CLOSING_PATIENCE: Duration = Duration::from_secs(120);
const LOCK_PATIENCE: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(20);

/// Plain `umount` returns before the daemon has closed the store. Breaks if `give_up` says so.
pub fn wait_for_closing_daemon(
    store: &Path,
    mut give_up: impl FnMut() -> bool,
) -> Result<ControlFlow<()>> {
    let started = Instant::now();
    let mut said_so = false;
    while let Some(Connection { greeting, .. }) = Connection::to_store(store)? {
        let (shown, pid, point) = (show(store), greeting.pid, show(&greeting.mount_point));
        match greeting.phase {
            Phase::Recovering => fail!("{shown} is in use: pid {pid} is mounting it on {point}"),
            Phase::Serving => {
                let table = MountTable::read()?;
                match greeting.device.and_then(|device| table.of(device).next()) {
                    Some(mount) => fail!(
                        "{shown} is in use: pid {pid} serves it on {}; unmount that first",
                        show(&mount.point)
                    ),
                    None => fail!(
                        "{shown} is in use: pid {pid} serves it to open files or to another \
                         mount namespace; `keelfs unmount {shown}` ends that"
                    ),
                }
            }
            Phase::Closing if started.elapsed() > CLOSING_PATIENCE => {
                fail!("{shown} is in use: pid {pid} is still closing it; try again later")
            }
            Phase::Closing if give_up() => return Ok(ControlFlow::Break(())),
            Phase::Closing if said_so => {}
            Phase::Closing => {
                note(format_args!("waiting for pid {pid} to finish closing {shown}"));
                said_so = true;
            }
        }
        thread::sleep(PAUSE);
    }
    Ok(ControlFlow::Continue(()))
}

/// Repeats a call that takes the store's lock, for a moment: a daemon that was killed stops
/// answering just before the kernel releases its lock.
pub fn with_lock_patience<T>(
    mut call: impl FnMut() -> std::result::Result<T, StoreError>,
) -> std::result::Result<T, StoreError> {
    let started = Instant::now();
    loop {
        match call() {
            Err(StoreError::InUse { .. }) if started.elapsed() < LOCK_PATIENCE => {
                thread::sleep(PAUSE);
            }
            outcome => return outcome,
        }
    }
}
