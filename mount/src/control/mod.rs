//! The socket through which commands reach a running daemon.

pub mod address;
pub mod client;
mod guests;
pub mod history;
pub mod leftover;
pub mod protocol;
pub mod replica;
pub mod report;
mod seats;
pub mod server;
pub mod vacancy;
