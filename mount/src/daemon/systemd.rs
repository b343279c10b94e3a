//! Tells a service manager how the daemon is doing, as sd_notify(3) describes.

use std::env;
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

/// Granted anew whenever work has advanced, so only a daemon that is stuck runs out of time.
const EXTENSION: Duration = Duration::from_secs(300);

pub fn working(status: &str) {
    notify(&format!("STATUS={status}\nEXTEND_TIMEOUT_USEC={}", EXTENSION.as_micros()));
}

pub fn ready(status: &str) {
    notify(&format!("READY=1\nSTATUS={status}\nMAINPID={}", std::process::id()));
}

pub fn stopping() {
    notify("STOPPING=1\nSTATUS=Closing the store");
}

fn notify(message: &str) {
    let Some(name) = env::var_os("NOTIFY_SOCKET") else { return };
    let send = || -> io::Result<usize> {
        let address = match name.as_bytes() {
            [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
            _ => SocketAddr::from_pathname(&name)?,
        };
        let socket = UnixDatagram::unbound()?;
        socket.set_write_timeout(Some(Duration::from_secs(1)))?;
        socket.send_to_addr(message.as_bytes(), &address)
    };
    if let Err(error) = send() {
        log::warn!("cannot reach the service manager through NOTIFY_SOCKET: {error}");
    }
}
