//! Finds the ratios that fell between two runs. Ratios to the host, unlike rates, carry over from day to day.

use anyhow::{Result, ensure};

use crate::report::{Report, Row};
use crate::statistics::rounded;
use crate::target::Target;

/// A smaller fall is within what two runs of one program differ by.
const TOLERANCE: f64 = 0.10;

struct Change {
    target: Target,
    before: f64,
    /// Absent if the target no longer finishes the workload.
    after: Option<f64>,
}

impl Change {
    fn fell(&self) -> bool {
        self.after.is_none_or(|after| after < self.before * (1.0 - TOLERANCE))
    }
}

fn changes(saved: &Row, new: &Row) -> Vec<Change> {
    let targets = saved
        .measurements
        .iter()
        .map(|measurement| measurement.target)
        .filter(|target| target.is_keelfs());
    let change = |target| {
        let (before, after) = (saved.ratio(target, Target::Host)?, new.ratio(target, Target::Host));
        (after.is_some() || !new.failures.is_empty()).then_some(Change { target, before, after })
    };
    targets.filter_map(change).collect()
}

/// Returns whether no ratio fell.
pub fn print(saved: &Report, new: &Report) -> Result<bool> {
    ensure!(saved.quick == new.quick, "a quick run cannot be compared with a full one");
    ensure!(
        saved.loop_images == new.loop_images,
        "the runs differ in their use of loop images: one is from {}, the other from {}",
        saved.place(),
        new.place()
    );
    let (mut compared, mut fallen) = (0, 0);
    for row in &new.rows {
        let Some(saved_row) = saved.rows.iter().find(|saved| saved.name == row.name) else {
            continue;
        };
        for change in changes(saved_row, row) {
            let after = change.after.map_or_else(|| "failed".to_owned(), rounded);
            let (target, flag) = (change.target.name(), if change.fell() { "  FELL" } else { "" });
            println!(
                "{:<23}{target:<17}{:>6} -> {after:>6}{flag}",
                row.name,
                rounded(change.before)
            );
            compared += 1;
            fallen += usize::from(change.fell());
        }
    }
    ensure!(compared > 0, "the runs share no workload that ran on both keelfs and the host");
    println!(
        "{fallen} of {compared} ratios to the host fell by more than {:.0}%",
        TOLERANCE * 100.0
    );
    Ok(fallen == 0)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::Measurement;
    use crate::workload::{ALL, Sample};

    fn row(host: f64, keelfs: f64) -> Row {
        let mut row = Row::new(&ALL[0]);
        for (target, rate) in [(Target::Host, host), (Target::Keelfs, keelfs)] {
            row.measurements
                .push(Measurement::new(target, vec![Sample { rate, ..Sample::default() }]));
        }
        row
    }

    #[test]
    fn a_fallen_ratio_is_flagged_and_a_slower_disk_is_not() {
        assert!(changes(&row(100.0, 200.0), &row(100.0, 170.0))[0].fell());
        assert!(!changes(&row(100.0, 200.0), &row(50.0, 98.0))[0].fell());
    }

    #[test]
    fn a_workload_that_now_fails_is_flagged() {
        let mut failed = row(100.0, 200.0);
        failed.measurements.pop();
        failed.failures.push("keelfs: close failed".to_owned());
        assert!(changes(&row(100.0, 200.0), &failed)[0].fell());
    }
}
