//! `actor SOCKET FOLDER` makes the system calls that a test sends it. See [`keelfs_tests::actor`].

use std::env;
use std::path::PathBuf;

use anyhow::{Result, bail};

fn main() -> Result<()> {
    let arguments: Vec<PathBuf> = env::args_os().skip(1).map(PathBuf::from).collect();
    let [socket, folder] = arguments.as_slice() else { bail!("usage: actor SOCKET FOLDER") };
    Ok(keelfs_tests::actor::serve(socket, folder)?)
}
