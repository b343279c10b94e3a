//! Printing that survives a closed pipe, and the forms in which names and figures are shown.

use std::ffi::OsStr;
use std::fmt::Display;
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::ops::ControlFlow;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::failure::{Context, Result};

/// Prints a line of a command's result. A reader that has left is no error, and does not change
/// the exit code: `keelfs check STORE | head -1` still tells a damaged store from a sound one.
pub fn print(line: impl Display) -> Result {
    stream(line).map(drop)
}

/// Prints one line of many, and says whether anyone is still reading.
pub fn stream(line: impl Display) -> Result<ControlFlow<()>> {
    match io::stdout().write_all(format!("{line}\n").as_bytes()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(ControlFlow::Break(())),
        written => written.map(ControlFlow::Continue).context(|| "cannot write the output"),
    }
}

/// Whether the output is a pipe that its reader has closed, for commands with nothing to print.
pub fn reader_left() -> bool {
    let stdout = io::stdout();
    let mut watched = [PollFd::new(stdout.as_fd(), PollFlags::empty())];
    poll(&mut watched, PollTimeout::ZERO) == Ok(1)
}

/// Tells the person at the terminal something that is no part of the command's result.
pub fn note(line: impl Display) {
    // A progress bar may be on the line; it draws itself again below.
    let erase = if can_redraw() { "\r\x1b[K" } else { "" };
    let line = format!("{erase}keelfs: {}\n", inert(&line.to_string()));
    // There is nowhere left to report a failure to write to standard error.
    let _ = io::stderr().write_all(line.as_bytes());
}

/// Whether standard error is a terminal on which a line can be redrawn.
pub fn can_redraw() -> bool {
    io::stderr().is_terminal() && std::env::var_os("TERM").is_some_and(|kind| kind != "dumb")
}

/// A name or path as text that a terminal cannot take for a command.
pub fn show(name: impl AsRef<OsStr>) -> String {
    keelfs_fs::engine::escape(name.as_ref().as_bytes())
}

/// Escapes control characters alone, so text whose names went through [`show`] is unchanged.
pub fn inert(text: &str) -> String {
    let mut inert = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() {
            inert.extend(character.escape_default());
        } else {
            inert.push(character);
        }
    }
    inert
}

pub fn size(bytes: u64) -> String {
    indicatif::BinaryBytes(bytes).to_string()
}

/// "1 file", "12,000 files".
pub fn count(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", indicatif::HumanCount(number), if number == 1 { "" } else { "s" })
}

/// A latency or a short run time, to about three figures.
pub fn elapsed(duration: Duration) -> String {
    match duration.as_secs_f64() {
        seconds if seconds < 1e-3 => format!("{:.0} µs", seconds * 1e6),
        seconds if seconds < 1.0 => format!("{:.1} ms", seconds * 1e3),
        seconds => format!("{seconds:.1} s"),
    }
}

/// A UTC date and time, held within the years that the format has room for.
pub fn date(time: SystemTime) -> String {
    let end_of_9999 = UNIX_EPOCH + Duration::from_secs(253_402_300_799);
    humantime::format_rfc3339_seconds(time.clamp(UNIX_EPOCH, end_of_9999)).to_string()
}

/// Lines up `rows` in columns.
pub fn table<const COLUMNS: usize>(rows: &[[String; COLUMNS]]) -> String {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: [usize; COLUMNS] = std::array::from_fn(|column| width(column).unwrap_or(0));
    let line = |row: &[String; COLUMNS]| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{:width$}  ", inert(cell)));
        cells.collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_from_elsewhere_cannot_steer_the_terminal() {
        assert_eq!(inert("a\x1b[2J\nb\u{9b}"), r"a\u{1b}[2J\nb\u{9b}");
        let shown = show(OsStr::from_bytes(b"a\n\xff\\"));
        assert_eq!(inert(&shown), shown);
    }

    #[test]
    fn a_table_is_as_wide_as_its_widest_cells() {
        let rows = [["é", "1"].map(String::from), ["long", "22"].map(String::from)];
        assert_eq!(table(&rows), "é     1\nlong  22");
    }

    #[test]
    fn any_time_has_a_date() {
        assert_eq!(date(UNIX_EPOCH - Duration::from_secs(1)), "1970-01-01T00:00:00Z");
        assert_eq!(date(UNIX_EPOCH + Duration::from_secs(1 << 60)), "9999-12-31T23:59:59Z");
    }
}
