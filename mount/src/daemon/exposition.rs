//! The engine's metrics in Prometheus's own text format.

use keelfs_fs::engine::Engine;

pub fn metrics(engine: &Engine) -> String {
    from_open_metrics(&engine.metrics())
}

/// OpenMetrics describes a counter without the `_total` that its samples have. promtool and the
/// node exporter's textfile collector would take those samples for undescribed and untyped.
fn from_open_metrics(text: &str) -> String {
    let counters: Vec<_> = text
        .lines()
        .filter_map(|it| it.strip_prefix("# TYPE ")?.strip_suffix(" counter"))
        .collect();
    let convert = |line: &str| match line.splitn(4, ' ').collect::<Vec<_>>()[..] {
        ["#", "EOF"] => String::new(),
        ["#", kind, name, rest] if counters.contains(&name) => {
            format!("# {kind} {name}_total {rest}\n")
        }
        _ => format!("{line}\n"),
    };
    text.lines().map(convert).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_counter_is_described_under_the_name_of_its_samples() {
        let gauge = "# TYPE b gauge\nb 2\n";
        let open = format!("# HELP a Two words.\n# TYPE a counter\na_total 1\n{gauge}# EOF\n");
        let plain =
            format!("# HELP a_total Two words.\n# TYPE a_total counter\na_total 1\n{gauge}");
        assert_eq!(super::from_open_metrics(&open), plain);
    }
}
