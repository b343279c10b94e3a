//! One reading of the daemon's metrics, and the difference between two.

use std::collections::BTreeMap;
use std::time::Duration;

/// Each series of the Prometheus text, by its name and labels as they were written.
#[derive(Clone, Debug, Default)]
pub struct Sample(BTreeMap<String, f64>);

impl Sample {
    pub fn parse(text: &str) -> Self {
        let series = text.lines().filter(|line| !line.starts_with('#')).filter_map(|line| {
            let (series, value) = line.rsplit_once(' ')?;
            Some((series.to_owned(), value.parse().ok()?))
        });
        Self(series.collect())
    }

    /// What the counters have gained since `earlier`.
    pub fn since(&self, earlier: &Self) -> Self {
        let gain = |(series, value): (&String, &f64)| {
            (series.clone(), value - earlier.0.get(series).unwrap_or(&0.0))
        };
        Self(self.0.iter().map(gain).collect())
    }

    /// The sum over all series of the metric `name`.
    pub fn total(&self, name: &str) -> f64 {
        self.series(name).fold(0.0, |total, (_, value)| total + value)
    }

    /// Each series of a metric that has one label, by that label's value.
    pub fn series(&self, name: &str) -> impl Iterator<Item = (&str, f64)> {
        self.0.iter().filter_map(move |(series, &value)| match series.strip_prefix(name)? {
            "" => Some(("", value)),
            labels => {
                Some((labels.strip_prefix('{')?.split_once('"')?.1.rsplit_once('"')?.0, value))
            }
        })
    }

    /// Interpolates within a bucket as Prometheus does. Nothing if the histogram is empty.
    pub fn quantile(&self, histogram: &str, quantile: f64) -> Option<Duration> {
        let name = format!("{histogram}_bucket");
        let mut buckets: Vec<(f64, f64)> = self
            .series(&name)
            .filter_map(|(bound, count)| Some((bound.parse().ok()?, count)))
            .collect();
        buckets.sort_by(|a, b| a.0.total_cmp(&b.0));
        let rank = Some(buckets.last()?.1 * quantile).filter(|&rank| rank > 0.0)?;
        let index = buckets.iter().position(|&(_, count)| count >= rank)?;
        let (low, below) = index.checked_sub(1).map_or((0.0, 0.0), |before| buckets[before]);
        let (high, through) = buckets[index];
        let width = if high.is_finite() { high - low } else { 0.0 };
        Duration::try_from_secs_f64(low + width * (rank - below) / (through - below)).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn histogram([one, ten, all]: [u32; 3]) -> Sample {
        Sample::parse(&format!(
            "# TYPE t histogram\nt_bucket{{le=\"2\"}} {one}\nt_bucket{{le=\"10\"}} {ten}\n\
             t_bucket{{le=\"+Inf\"}} {all}\nt_count {all}\n"
        ))
    }

    #[test]
    fn a_quantile_is_that_of_the_interval_alone() {
        let gained = histogram([1050, 1090, 1100]).since(&histogram([1000, 1000, 1000]));
        let seconds = |quantile| gained.quantile("t", quantile).map(|it| it.as_secs_f64().round());
        assert_eq!([0.25, 0.7, 0.99].map(seconds), [Some(1.0), Some(6.0), Some(10.0)]);
        assert_eq!(gained.total("t_count"), 100.0);
    }

    #[test]
    fn an_idle_interval_has_no_quantile() {
        assert_eq!(histogram([5, 5, 5]).since(&histogram([5, 5, 5])).quantile("t", 0.5), None);
    }

    #[test]
    fn a_metric_is_not_confused_with_one_that_it_begins() {
        let sample = Sample::parse("ops{op=\"read\"} 2\nops{op=\"write\"} 3\nops_failed 7\n");
        assert_eq!(sample.total("ops"), 5.0);
    }
}
