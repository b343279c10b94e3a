//! `keelfs watch`: prints the change feed that the daemon sends.

use std::path::Path;

use crate::control::client::Connection;
use crate::control::protocol::{Reply, Request};
use crate::failure::Result;
use crate::output::{reader_left, stream};

pub fn run(path: &Path, since: Option<u64>, follow: bool) -> Result {
    let mut daemon = Connection::to(path)?;
    // A watcher that was started inside the mount must not keep it busy.
    let _ = std::env::set_current_dir("/");
    daemon.send(&Request::Watch { since, follow })?;
    while let Reply::Lines(lines) = daemon.reply::<()>()? {
        // One write for each line, so that a watcher that is killed leaves no half line in a pipe.
        for line in lines {
            if stream(line)?.is_break() {
                return Ok(());
            }
        }
        if reader_left() {
            break;
        }
    }
    Ok(())
}
