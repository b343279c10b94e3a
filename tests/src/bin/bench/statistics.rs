//! Medians, spread and percentiles. Every function needs at least one value.

use std::time::Duration;

pub fn median(values: &[f64]) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    (sorted[(sorted.len() - 1) / 2] + sorted[sorted.len() / 2]) / 2.0
}

/// The distance from the least value to the greatest, as a share of the median.
pub fn spread(values: &[f64]) -> f64 {
    let least = values.iter().copied().fold(f64::INFINITY, f64::min);
    let greatest = values.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    (greatest - least) / median(values)
}

/// The nearest-rank percentile, in milliseconds.
pub fn percentile_ms(times: &mut [Duration], percent: usize) -> f64 {
    let rank = (times.len() * percent).div_ceil(100).max(1);
    times.select_nth_unstable(rank - 1).1.as_secs_f64() * 1e3
}

/// About three significant digits, and never an exponent.
pub fn rounded(value: f64) -> String {
    match value.abs() {
        100.0.. => format!("{value:.0}"),
        10.0.. => format!("{value:.1}"),
        _ => format!("{value:.2}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn median_is_the_middle_value_or_the_mean_of_the_two() {
        assert_eq!(median(&[9.0, 1.0, 2.0]), 2.0);
        assert_eq!(median(&[9.0, 1.0, 2.0, 4.0]), 3.0);
    }

    #[test]
    fn one_slow_close_in_fifty_shows_in_p99_and_not_in_p50() {
        let mut times = vec![Duration::from_millis(1); 50];
        times[7] = Duration::from_secs(1);
        assert_eq!(percentile_ms(&mut times, 50), 1.0);
        assert_eq!(percentile_ms(&mut times, 99), 1000.0);
    }
}
