//! Tells a service manager how the daemon is doing, as sd_notify(3) describes.

use std::time::Duration;

use libsystemd::daemon::NotifyState::{self, Other, Ready, Status, Stopping};

/// Granted anew whenever work has advanced, so only a daemon that is stuck runs out of time.
const EXTENSION: Duration = Duration::from_secs(300);

pub fn working(status: &str) {
    notify(&[
        Status(status.into()),
        Other(format!("EXTEND_TIMEOUT_USEC={}", EXTENSION.as_micros())),
    ]);
}

pub fn ready(status: &str) {
    notify(&[Ready, Status(status.into()), Other(format!("MAINPID={}", std::process::id()))]);
}

pub fn stopping() {
    notify(&[Stopping, Status("Closing the store".into())]);
}

fn notify(states: &[NotifyState]) {
    if let Err(error) = libsystemd::daemon::notify(false, states) {
        log::warn!("cannot reach the service manager through NOTIFY_SOCKET: {error}");
    }
}
