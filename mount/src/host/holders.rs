//! Finds the processes that keep a mount busy.

use std::fs;
use std::path::Path;

use rustix::fs::{AtFlags, CWD, StatxFlags, statx};

use super::mount_table::Device;

/// "vim (pid 412)" for each visible process with a file, a mapping or a folder on `device`.
pub fn of(device: Device) -> Vec<String> {
    let describe = |process: fs::DirEntry| {
        let pid: u32 = process.file_name().to_str()?.parse().ok()?;
        let process = process.path();
        let name = holds(&process, device).then(|| fs::read(process.join("comm")))?.ok()?;
        Some(format!("{} (pid {pid})", keelfs_fs::engine::escape(name.trim_ascii_end())))
    };
    fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(describe).collect()
}

fn holds(process: &Path, device: Device) -> bool {
    let folders = ["cwd", "root"].map(|link| process.join(link));
    let files = fs::read_dir(process.join("fd")).into_iter().flatten().flatten();
    let mut links = folders.into_iter().chain(files.map(|file| file.path()));
    links.any(|link| device_of(&link) == Some(device)) || maps(process, device)
}

/// Asking for no field and no fresh answer sends no request to any filesystem, so one that hangs
/// cannot hold up the search. It also works on another user's FUSE mount.
fn device_of(link: &Path) -> Option<Device> {
    let status = statx(CWD, link, AtFlags::STATX_DONT_SYNC, StatxFlags::empty()).ok()?;
    Some(Device { major: status.stx_dev_major, minor: status.stx_dev_minor })
}

fn maps(process: &Path, device: Device) -> bool {
    let wanted = format!("{:02x}:{:02x}", device.major, device.minor);
    let maps = fs::read(process.join("maps")).unwrap_or_default();
    String::from_utf8_lossy(&maps).lines().any(|line| line.split(' ').nth(3) == Some(&wanted))
}
