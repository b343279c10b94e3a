//! The socket through which commands reach a running daemon.

pub mod address;
pub mod client;
pub mod protocol;
pub mod report;
pub mod server;
pub mod vacancy;
