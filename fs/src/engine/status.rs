//! What an open store says of itself.

use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use super::Engine;
use crate::metrics::Metrics;
use crate::status::{Phase, Status};

impl Engine {
    pub fn status(&self) -> Status {
        let state = self.state.read();
        let phase = match self.context.latch.reason() {
            _ if state.mode.is_closing() => Phase::Closing,
            Some(why) => Phase::ReadOnly { why: why.to_owned() },
            None if self.options().read_only => Phase::ReadOnly { why: "opened read-only".into() },
            None => Phase::Serving,
        };
        Status {
            phase,
            encrypted: self.folder.identity.key.is_some(),
            features: self.context.marks.features().names(),
            atime: state.mode.atime(),
            drafts: state.files.drafts().filter(|(_, draft)| !draft.is_clean()).count() as u64,
            buffered_bytes: self.context.memory.used_bytes(),
            durable_lsn: state.journal.durable(),
            checkpoint_lsn: state.checkpoint.lsn(),
            checkpoint_time: state.checkpoint.time().map(Into::into),
            last_scrub: state.mode.last_scrub(),
            ..Status::of(&state.catalog, state.placement.filled_bytes())
        }
    }

    pub fn counters(&self) -> &Metrics {
        &self.context.metrics
    }

    /// All metrics, in the OpenMetrics text format.
    pub fn metrics(&self) -> String {
        let mut registry = Registry::with_prefix("keelfs");
        self.context.metrics.register(&mut registry);
        let status = self.status();
        let is_read_only = matches!(status.phase, Phase::ReadOnly { .. });
        for (name, help, value) in [
            ("read_only", "1 if the store takes no changes", is_read_only.into()),
            ("objects", "Published files", status.objects),
            ("live_bytes", "Stored bytes that files or snapshots use", status.live_bytes),
            ("dead_bytes", "Stored bytes that wait for the collector", status.dead_bytes),
            ("drafts", "Files with unpublished changes", status.drafts),
            ("buffered_bytes", "Written bytes that are not yet on disk", status.buffered_bytes),
            ("durable_lsn", "The last record that is durable", status.durable_lsn.0),
        ] {
            let gauge: Gauge = Gauge::default();
            gauge.set(value as i64);
            registry.register(name, help, gauge);
        }
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &registry).expect("a String has room");
        text
    }
}
