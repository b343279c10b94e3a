//! The `keelfs` program.
//!
//! `cli` reads the command line and `commands` carries it out. `daemon` is the life of a mount,
//! `fuse` its talk with the kernel, and `control` the socket between a command and a daemon.
//! `host` knows the machine's mounts and processes.

mod cli;
mod commands;
mod control;
mod daemon;
mod failure;
mod fuse;
mod host;
mod json;
mod key_file;
mod meter;
mod output;

use std::process::ExitCode;

fn main() -> ExitCode {
    if let Some(exit) = fuse::run_if_courier() {
        return exit;
    }
    commands::run(cli::parse()).unwrap_or_else(|failure| {
        output::note(&failure);
        ExitCode::from(failure.exit as u8)
    })
}
