//! Refuses a bad mount before anything on disk has changed.

use std::fs;
use std::io::ErrorKind;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::mpsc::Receiver;

use super::state::Event;
use super::systemd;
use crate::cli::options::MountRequest;
use crate::control::leftover::is_left_over;
use crate::control::vacancy::wait_for_closing_daemon;
use crate::failure::{Context, Result, fail};
use crate::host::kernel_mount::{self, KernelMount};
use crate::host::mount_table::MountTable;
use crate::host::paths::{looks_like_store, require_apart_from_replica};
use crate::output::show;

/// The request's paths must be resolved. Breaks if the daemon is told to stop meanwhile.
pub fn check(request: &MountRequest, events: &Receiver<Event>) -> Result<ControlFlow<()>> {
    let MountRequest { store, mount_point, .. } = request;
    let (shown_store, shown_point) = (show(store), show(mount_point));
    if store == mount_point {
        fail!("{shown_store} cannot be both the store and the mount point; name two folders");
    } else if store.starts_with(mount_point) {
        fail!("the store {shown_store} is inside its own mount point {shown_point}; move one");
    } else if mount_point.starts_with(store) {
        fail!("the mount point {shown_point} is inside the store {shown_store}; move one");
    }
    if let Some(log) = &request.flags.log_file
        && (log.starts_with(store) || log.starts_with(mount_point))
    {
        fail!("the log file {} must lie outside the store and the mount point", show(log));
    }
    for replica in [&request.flags.replica, &request.flags.follow]
        .into_iter()
        .flat_map(|it| it.clone()?.value())
    {
        require_apart_from_replica(&replica, &[store, mount_point])?;
    }
    clear_mount_point(request)?;
    check_mount_point(request)?;
    KernelMount::check(mount_point, &request.kernel)?;
    wait_for_closing_daemon(store, || {
        systemd::working("waiting for the last daemon to close the store");
        events.try_recv().is_ok()
    })
}

/// Takes away a dead mount of keelfs, and refuses any other mount in the way.
fn clear_mount_point(request: &MountRequest) -> Result {
    let point = &request.mount_point;
    while let Some(mount) = MountTable::read()?.at(point) {
        // An automount waits at the mount point for the real mount to cover it.
        if mount.kind == "autofs" {
            break;
        }
        let as_requested = mount.kind == request.kernel.kind()
            && mount.source == request.kernel.source(&request.store);
        if !(mount.is_keelfs() || as_requested) || !is_left_over(mount) {
            let (point, source) = (show(point), show(&mount.source));
            fail!(
                "{point} is already mounted ({source}, type {}); unmount it or choose another \
                 folder",
                mount.kind
            );
        }
        kernel_mount::clear(mount)?;
        log::info!("cleared the dead mount at {}", show(point));
    }
    Ok(())
}

fn check_mount_point(request: &MountRequest) -> Result {
    let point = show(&request.mount_point);
    let is_empty = match fs::read_dir(&request.mount_point) {
        Ok(mut entries) => entries.next().is_none(),
        Err(error) => match error.kind() {
            ErrorKind::NotFound if request.create => true,
            ErrorKind::NotFound => fail!("the mount point {point} does not exist; create it"),
            ErrorKind::NotADirectory => fail!("the mount point {point} is not a folder"),
            _ => return Err(error).context(|| format!("cannot use the mount point {point}")),
        },
    };
    if looks_like_store(&request.mount_point) {
        fail!("the mount point {point} is a store: are the arguments swapped? STORE comes first");
    } else if !is_empty && !request.nonempty {
        fail!(
            "the mount point {point} is not empty; choose an empty folder, or hide its files \
             with -o nonempty"
        );
    }
    Ok(())
}

/// The folders made for a mount point. Unless they are kept, dropping this removes them.
pub struct NewFolders(Vec<PathBuf>);

impl NewFolders {
    pub fn create(path: &Path) -> Result<Self> {
        let absent = path.ancestors().take_while(|folder| !folder.exists());
        let made = Self(absent.map(Path::to_owned).collect());
        fs::create_dir_all(path).context(|| format!("cannot create {}", show(path)))?;
        Ok(made)
    }

    pub fn keep(mut self) {
        self.0.clear();
    }
}

impl Drop for NewFolders {
    fn drop(&mut self) {
        for folder in &self.0 {
            // One that is no longer empty has become someone else's.
            let _ = fs::remove_dir(folder);
        }
    }
}
