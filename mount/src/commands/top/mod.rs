//! `keelfs top`: rates and latencies, from the change in the metrics between two screens.

mod sample;

use std::io::{self, IsTerminal};
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use crate::control::client::Connection;
use crate::control::protocol::Request;
use crate::failure::Result;
use crate::output::{elapsed, inert, show, size, stream, table};
use sample::Sample;

/// Drawing over the last screen leaves the terminal in no mode that Ctrl-C would have to undo.
const HOME_AND_CLEAR: &str = "\x1b[H\x1b[J";

pub fn run(path: &Path, interval: Duration, count: Option<u64>) -> Result {
    let mut daemon = Connection::to(path)?;
    // Left running inside the mount, it must not keep the mount busy.
    let _ = std::env::set_current_dir("/");
    let title = format!("keelfs on {}", show(&daemon.greeting.mount_point));
    let start = if io::stdout().is_terminal() { HOME_AND_CLEAR } else { "" };
    let mut sample = || -> Result<_> {
        Ok((Sample::parse(&daemon.call::<String>(&Request::Metrics)?), Instant::now()))
    };
    let mut earlier = sample()?;
    for _ in 0..count.unwrap_or(u64::MAX) {
        thread::sleep(interval);
        let now = sample()?;
        let screen = screen(&now.0, &now.0.since(&earlier.0), now.1 - earlier.1);
        if stream(format_args!("{start}{title}\n{screen}\n"))?.is_break() {
            break;
        }
        earlier = now;
    }
    Ok(())
}

fn screen(now: &Sample, gained: &Sample, interval: Duration) -> String {
    let level = |name: &str| now.total(&format!("keelfs_{name}"));
    let per_second = |gain: f64| gain / interval.as_secs_f64();
    let rate = |name: &str| per_second(gained.total(&format!("keelfs_{name}")));
    let summary = format!(
        "{}, {} objects, {} live, {} dead, {} drafts, {} buffered, LSN {}",
        if level("read_only") > 0.0 { "read-only" } else { "serving" },
        level("objects"),
        size(level("live_bytes") as u64),
        size(level("dead_bytes") as u64),
        level("drafts"),
        size(level("buffered_bytes") as u64),
        level("durable_lsn"),
    );

    let bytes = |name: &str| format!("{}/s", size(rate(name) as u64));
    let events = |name: &str| format!("{:.0}/s", rate(name));
    let batch = rate("batch_records_sum") / rate("batch_records_count").max(f64::MIN_POSITIVE);
    let flows = [
        ("read", bytes("read_bytes_total"), "commits", events("batch_records_count")),
        ("written", bytes("written_bytes_total"), "records in each", format!("{batch:.1}")),
        (
            "collected",
            bytes("collector_freed_bytes_total"),
            "memory waits",
            events("memory_waits_total"),
        ),
        (
            "evictions",
            events("evictions_total"),
            "bad checksums",
            events("checksum_failures_total"),
        ),
    ]
    .map(|(left, a, right, b)| [left.to_owned(), format!("{a:14}"), right.to_owned(), b]);

    let mut rows = vec![["OPERATION", "CALLS/S", "ERRORS/S", "P50", "P99"].map(String::from)];
    let errors = gained.series("keelfs_operation_errors_total");
    // Both families have the same labels, and so the same order.
    for ((operation, calls), (_, errors)) in gained.series("keelfs_operations_total").zip(errors) {
        let latency = |quantile| gained.quantile(&format!("keelfs_{operation}_seconds"), quantile);
        let [calls, errors] = [calls, errors].map(|gain| format!("{:7.0}", per_second(gain)));
        let [p50, p99] = [0.5, 0.99].map(|it| latency(it).map(elapsed).unwrap_or_default());
        rows.push([operation.to_owned(), calls, format!(" {errors}"), p50, p99]);
    }
    let replica = replica_lines(now, gained, interval).unwrap_or_default();
    format!("{summary}{replica}\n\n{}\n\n{}", table(&flows), table(&rows))
}

fn replica_lines(now: &Sample, gained: &Sample, interval: Duration) -> Option<String> {
    let (_, seconds) = now.series("keelfs_replica_lag_seconds").next()?;
    let bytes = size(now.total("keelfs_replica_lag_bytes") as u64);
    let rate = |(kind, gain): (&str, f64)| {
        format!(", {:.1} {}/s", gain / interval.as_secs_f64(), kind.to_uppercase())
    };
    let requests = String::from_iter(gained.series("keelfs_replica_requests_total").map(rate));
    let errors = now
        .series("keelfs_replica_last_error")
        .map(|(why, _)| format!("\nreplica error: {}", inert(why)));
    Some(format!(
        "\nreplica: {seconds:.1} s and {bytes} behind{requests}{}",
        String::from_iter(errors)
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_screen_shows_levels_as_they_are_and_counters_as_rates() {
        let sample = |times: u32| {
            Sample::parse(&format!(
                "keelfs_objects 7\nkeelfs_written_bytes_total {}\n\
                 keelfs_operations_total{{operation=\"close\"}} {closes}\n\
                 keelfs_operation_errors_total{{operation=\"close\"}} {}\n\
                 keelfs_close_seconds_bucket{{le=\"0.002\"}} {closes}\n",
                times << 20,
                times * 3,
                closes = times * 100,
            ))
        };
        let screen = screen(&sample(3), &sample(3).since(&sample(1)), Duration::from_secs(2));
        let words = screen.split_whitespace().collect::<Vec<_>>().join(" ");
        for expected in ["7 objects", "written 1.00 MiB/s", "close 100 3 1.0 ms 2.0 ms"] {
            assert!(words.contains(expected), "no {expected:?} in {screen}");
        }
    }
}
