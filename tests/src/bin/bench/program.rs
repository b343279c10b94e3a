//! Running other programs.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

/// Runs a command to its end and returns what it printed. A failure carries its complaint.
pub fn run(command: &mut Command) -> Result<String> {
    // Looked for only after a failure, since most callers are on the clock.
    let output = command.output().or_else(|error| {
        require(command.get_program())?;
        Err(error).with_context(|| format!("cannot run {}", command.get_program().display()))
    })?;
    ensure!(
        output.status.success(),
        "{command:?} failed: {}",
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

pub fn require(name: impl AsRef<Path>) -> Result<()> {
    let name = name.as_ref();
    ensure!(is_installed(name), "{} is not installed, or not on PATH", name.display());
    Ok(())
}

/// Takes a name to look for on `PATH`, or an absolute path.
pub fn is_installed(name: impl AsRef<Path>) -> bool {
    std::env::var_os("PATH")
        .is_some_and(|path| std::env::split_paths(&path).any(|folder| folder.join(&name).is_file()))
}
