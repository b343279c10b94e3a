//! `-o remount`.

use crate::cli::mount::MountFlags;
use crate::cli::options::MountRequest;
use crate::control::client::Target;
use crate::control::protocol::Request;
use crate::failure::{Result, fail};
use crate::host::mount_table::MountTable;
use crate::host::{kernel_mount, paths};
use crate::output::{note, show};

/// Changes the kernel's flags of a mount. The settings of keelfs's own flags stay as they are.
pub fn run(request: &MountRequest) -> Result {
    let point = paths::resolve(&request.mount_point)?;
    let table = MountTable::read()?;
    let Some(mount) = table.at(&point) else { fail!("{} is not mounted", show(&point)) };
    let mut daemon = Target::of_mount(mount)?.daemon()?;
    let MountFlags { read_only, allow_other, .. } = request.flags;
    if daemon.greeting.opened_read_only && !read_only {
        fail!("{} was mounted read-only; unmount and mount it to write", show(&point));
    }
    if request.flags != (MountFlags { read_only, allow_other, ..MountFlags::default() }) {
        note("keelfs's own options take effect at the next mount, not at a remount");
    }
    kernel_mount::remount(&point, request.kernel.flags)?;
    daemon.call(&Request::Remounted { flags: request.kernel.flags.bits() as _ })
}
