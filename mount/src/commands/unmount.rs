//! `keelfs unmount`.

use std::os::fd::AsFd;
use std::path::Path;
use std::thread;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use rustix::process::{Pid, PidfdFlags, pidfd_open};

use crate::control::client::{Connection, Target};
use crate::control::protocol::Request;
use crate::failure::{Context, Result, fail};
use crate::host::holders;
use crate::host::kernel_mount::{self, Unmounted};
use crate::host::mount_table::{Device, Mount, MountTable};
use crate::output::{note, show};

const MOST_HOLDERS_NAMED: usize = 10;

pub fn run(path: &Path) -> Result {
    let target = Target::find(path)?;
    std::env::set_current_dir("/").context(|| "cannot leave the working folder")?;
    let mut daemon = match target {
        Target::Daemon(daemon) => daemon,
        Target::Store(store) => fail!("{} is not mounted", show(store)),
        Target::DeadMount(mount) => {
            kernel_mount::clear(&mount)?;
            note(format_args!("cleared {}, whose daemon was gone", show(&mount.point)));
            return Ok(());
        }
    };
    // Absent for a daemon in another pid namespace, and before Linux 5.3.
    let process = Pid::from_raw(daemon.peer.pid()).map(|pid| pidfd_open(pid, PidfdFlags::empty()));
    daemon.call::<()>(&Request::AwaitExit)?;
    if let Some(device) = daemon.greeting.device {
        unmount_everywhere(device, &daemon)?;
    }
    // As a rule the daemon is closing already, and may be past listening.
    let _ = daemon.send(&Request::Stop);
    let outcome = daemon.outcome();
    if let Some(Ok(process)) = process {
        poll(&mut [PollFd::new(process.as_fd(), PollFlags::POLLIN)], PollTimeout::NONE)
            .context(|| "cannot wait for the daemon")?;
    }
    outcome
}

/// Bind mounts go too: without a daemon they would only be dead. So that a refusal changes
/// nothing, what could keep any of them busy is looked for first.
fn unmount_everywhere(device: Device, daemon: &Connection) -> Result {
    let is_the_daemons = |mount: &&Mount| mount.fuse_owner() == Some(daemon.peer.uid());
    let table = MountTable::read()?;
    for mount in table.of(device).filter(is_the_daemons) {
        if let Some(child) = table.foreign_child(mount) {
            fail!("{} is busy: unmount {} first", show(&mount.point), show(&child.point));
        }
    }
    refuse_if_held(device, Path::new(&daemon.greeting.mount_point))?;
    // One unmount may propagate to others, so the table is read anew each time.
    while let Some(mount) = MountTable::read()?.of(device).filter(is_the_daemons).last() {
        unmount_one(mount)?;
    }
    Ok(())
}

fn unmount_one(mount: &Mount) -> Result {
    let point = &mount.point;
    if MountTable::read()?.at(point).is_none_or(|shown| shown.device != mount.device) {
        fail!("{} is hidden by another mount; unmount that first", show(point));
    }
    // A call that merely passes through, such as someone's `df`, makes a mount busy for a moment.
    for _ in 0..10 {
        if kernel_mount::unmount(point)? == Unmounted::Done {
            return Ok(());
        }
        refuse_if_held(mount.device, point)?;
        thread::sleep(Duration::from_millis(20));
    }
    fail!(
        "{} is busy: it is used by a process that is not visible from here, a loop device or a \
         socket; try `fuser -vm` as root",
        show(point)
    )
}

fn refuse_if_held(device: Device, point: &Path) -> Result {
    let mut holders = holders::of(device);
    if holders.len() > MOST_HOLDERS_NAMED {
        let more = holders.drain(MOST_HOLDERS_NAMED..).count();
        holders.push(format!("and {more} more"));
    }
    if !holders.is_empty() {
        fail!("{} is busy: it is used by {}; end that use first", show(point), holders.join(", "));
    }
    Ok(())
}
