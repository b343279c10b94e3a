//! Shows how far a long job has come: a bar on a terminal, plain lines elsewhere.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use indicatif::{HumanDuration, ProgressBar, ProgressStyle};
use keelfs_fs::engine::Progress;
use serde::{Deserialize, Serialize};

use crate::output::{can_redraw, note, size};

pub const TICK: Duration = Duration::from_millis(100);
const BETWEEN_LINES: Duration = Duration::from_secs(5);
const BAR: &str = "{msg} [{wide_bar}] {bytes}/{total_bytes}, {binary_bytes_per_sec}, {eta} left";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reading {
    pub done_bytes: u64,
    pub total_bytes: u64,
}

impl Reading {
    pub fn of(progress: &Progress) -> Self {
        Self { done_bytes: progress.done_bytes(), total_bytes: progress.total_bytes() }
    }

    /// "1.00 GiB of 4.00 GiB, 512.00 MiB/s, 6 seconds left", for a job that has run for `spent`.
    pub fn describe(self, spent: Duration) -> String {
        let mut text = format!("{} of {}", size(self.done_bytes), size(self.total_bytes));
        let rate = self.done_bytes as f64 / spent.as_secs_f64().max(1e-6);
        text += &format!(", {}/s", size(rate as u64));
        let left_bytes = self.total_bytes.saturating_sub(self.done_bytes);
        match Duration::try_from_secs_f64(left_bytes as f64 / rate) {
            Ok(left) if left_bytes > 0 => format!("{text}, {} left", HumanDuration(left)),
            _ => text,
        }
    }
}

/// A meter that is dropped unfinished leaves nothing on the screen.
pub struct Meter {
    label: &'static str,
    bar: Option<ProgressBar>,
    reading: Reading,
    started: Instant,
    last_line: Instant,
}

impl Meter {
    pub fn new(label: &'static str) -> Self {
        let style = ProgressStyle::with_template(BAR).expect("the template is a valid constant");
        let bar = ProgressBar::new(0).with_style(style.progress_chars("=> ")).with_message(label);
        let bar = can_redraw().then_some(bar);
        let now = Instant::now();
        Self { label, bar, reading: Reading::default(), started: now, last_line: now }
    }

    pub fn update(&mut self, reading: Reading) {
        self.reading = reading;
        if reading.total_bytes == 0 {
            return;
        }
        if let Some(bar) = &self.bar {
            bar.set_length(reading.total_bytes);
            bar.set_position(reading.done_bytes);
        } else if self.last_line.elapsed() >= BETWEEN_LINES {
            self.print_line();
        }
    }

    /// Leaves the last reading on the screen.
    pub fn finish(mut self) {
        match &self.bar {
            _ if self.reading.total_bytes == 0 => {}
            Some(bar) => bar.abandon(),
            None => self.print_line(),
        }
    }

    fn print_line(&mut self) {
        note(format_args!("{}: {}", self.label, self.reading.describe(self.started.elapsed())));
        self.last_line = Instant::now();
    }
}

/// Runs `job` on a thread of its own, and hands `report` a reading at every tick and at the end.
pub fn follow<T: Send>(
    progress: &Progress,
    mut report: impl FnMut(Reading),
    job: impl FnOnce() -> T + Send,
) -> T {
    thread::scope(|scope| {
        let (running, ended) = mpsc::channel::<()>();
        let worker = scope.spawn(move || {
            let _running = running;
            job()
        });
        while ended.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
            report(Reading::of(progress));
        }
        report(Reading::of(progress));
        worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reading_gives_the_rate_and_the_time_left() {
        let describe = |done_bytes| {
            Reading { done_bytes, total_bytes: 4 << 30 }.describe(Duration::from_secs(2))
        };
        assert_eq!(describe(1 << 30), "1.00 GiB of 4.00 GiB, 512.00 MiB/s, 6 seconds left");
        assert_eq!(describe(0), "0 B of 4.00 GiB, 0 B/s");
        assert_eq!(describe(4 << 30), "4.00 GiB of 4.00 GiB, 2.00 GiB/s");
    }
}
