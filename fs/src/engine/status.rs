//! What an open store says of itself.

use std::time::{Duration, SystemTime};

use keelfs_catalog::InodeId;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

use super::Engine;
use crate::metrics::Metrics;
use crate::status::{Phase, ReplicaStatus, Shipping, Status};
use crate::text::escape;

impl Engine {
    pub fn status(&self) -> Status {
        let shipping = self.shipping();
        let state = self.state.read();
        let phase = match self.context.latch.reason() {
            _ if state.mode.is_closing() => Phase::Closing,
            Some(why) => Phase::ReadOnly { why: why.to_owned() },
            None if self.options().is_follower() => {
                Phase::ReadOnly { why: "it follows a replica".into() }
            }
            None if self.options().read_only => Phase::ReadOnly { why: "opened read-only".into() },
            None => Phase::Serving,
        };
        let Metrics { read_bytes, cold_read_bytes, .. } = &self.context.metrics;
        let (read_bytes, cold_bytes) = (read_bytes.get(), cold_read_bytes.get());
        let mut stored =
            Status::of(&state.catalog, state.placement.filled_bytes(), state.history.size());
        // A follower does not count its owner's.
        stored.history.take_if(|_| self.options().is_follower());
        stored
            .history
            .iter_mut()
            .for_each(|it| it.retention.bytes = self.options().history_bytes.flatten());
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
            last_scrub: state.damage.last_scrub(),
            damaged_files: state.damage.count(),
            quarantined_damaged_files: self.quarantine.damaged_files(),
            on_damage: self.options().on_damage.unwrap_or(stored.on_damage),
            catalog_bytes: state.catalog_bytes(),
            disk_wait: self.disk_wait(),
            replica: self.fetcher.as_ref().map(|it| ReplicaStatus {
                address: it.finder().link.address.clone(),
                keep_seconds: stored
                    .replica
                    .map_or(it.finder().link.keep_seconds, |it| it.keep_seconds),
                is_followed: self.options().is_follower(),
                shipping,
            }),
            local_limit_bytes: self.options().local_limit(),
            local_bytes: state.placement.bytes(),
            compresses: self.options().compresses(),
            hit_rate: (read_bytes > 0)
                .then(|| 1.0 - (cold_bytes as f64 / read_bytes as f64).min(1.0)),
            mended_blobs: self.context.metrics.mended_blobs.get(),
            ..stored
        }
    }

    /// How long the oldest call that the disk has not answered has taken so far.
    pub fn disk_wait(&self) -> Duration {
        self.folder.watch.longest_wait()
    }

    /// Whether the disk has left a call unanswered for so long that no report should ask it more.
    pub fn is_disk_silent(&self) -> bool {
        self.disk_wait() >= Status::SILENCE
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
        let made = self.lock().inode(InodeId::ROOT).map(|top| top.btime).unwrap_or_default();
        let scrubbed = status.last_scrub.map_or(made.into(), |(time, _)| time);
        let scrub_age =
            SystemTime::from(self.context.clock.now()).duration_since(scrubbed).unwrap_or_default();
        let capacity =
            (!self.is_disk_silent()).then(|| self.capacity(InodeId::ROOT).ok()).flatten();
        let free =
            capacity.map(|it| ("free_bytes", "The room for more, as df shows it", it.free_bytes));
        for (name, help, value) in [
            ("read_only", "1 if the store takes no changes", is_read_only.into()),
            ("objects", "Published files", status.objects),
            ("live_bytes", "Stored bytes that files or snapshots use", status.live_bytes),
            ("dead_bytes", "Stored bytes that wait for the collector", status.dead_bytes),
            ("local_bytes", "The size of the data files", status.local_bytes),
            ("cold_bytes", "Stored bytes that only the replica has", status.cold_bytes),
            ("saved_bytes", "What compression saves of the stored bytes", status.saved_bytes),
            (
                "history_entries",
                "The changes that history has",
                status.history.as_ref().map_or(0, |it| it.entries),
            ),
            (
                "history_bytes",
                "The size of their versions",
                status.history.as_ref().map_or(0, |it| it.bytes),
            ),
            ("drafts", "Files with unpublished changes", status.drafts),
            ("buffered_bytes", "Written bytes that are not yet on disk", status.buffered_bytes),
            ("durable_lsn", "The last record that is durable", status.durable_lsn.0),
            ("catalog_bytes", "The catalog's size, as its bound counts it", status.catalog_bytes),
            (
                "catalog_limit_bytes",
                "The bound on the catalog",
                self.options().catalog_memory_bytes,
            ),
            (
                "damaged_files",
                "Files in the store that are known to be damaged",
                status.damaged_files,
            ),
            (
                "quarantined_damaged_files",
                "Files that were dropped for damage and are in the quarantine",
                status.quarantined_damaged_files,
            ),
            ("quarantine_bytes", "The size of the quarantine", self.quarantine.bytes()),
            (
                "last_scrub_age_seconds",
                "Time since the last scrub, or since the store was made",
                scrub_age.as_secs(),
            ),
            (
                "disk_wait_seconds",
                "Time that the oldest unanswered call to the disk has taken",
                status.disk_wait.as_secs(),
            ),
        ]
        .into_iter()
        .chain(free)
        {
            let gauge: Gauge = Gauge::default();
            gauge.set(i64::try_from(value).unwrap_or(i64::MAX));
            registry.register(name, help, gauge);
        }
        self.register_buckets(&mut registry);
        status
            .replica
            .and_then(|it| it.shipping)
            .inspect(|it| register_shipping(it, &mut registry));
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &registry).expect("a String has room");
        text
    }

    fn register_buckets(&self, registry: &mut Registry) {
        let [used, size, objects] = <[Family<[(&str, String); 1], Gauge>; 3]>::default();
        for bucket in self.buckets() {
            let label = [("bucket", escape(&bucket.name))];
            let figures = [
                (&used, Some(bucket.used_bytes)),
                (&size, bucket.policy.limit_bytes),
                (&objects, Some(bucket.objects)),
            ];
            for (family, value) in figures {
                value.inspect(|value| {
                    _ = family.get_or_create(&label).set(i64::try_from(*value).unwrap_or(i64::MAX))
                });
            }
        }
        registry.register("bucket_used_bytes", "What a bucket's size counts", used);
        registry.register("bucket_size_bytes", "The size of a bucket that has one", size);
        registry.register("bucket_objects", "Published files in a bucket", objects);
    }
}

fn register_shipping(shipping: &Shipping, registry: &mut Registry) {
    let Shipping { lsn, lag, lag_bytes, error, requests, .. } = shipping;
    let help = "The age of the oldest change that the replica lacks; in a follower, the time since it was up to date";
    registry.register("replica_lag_seconds", help, ConstGauge::new(lag.as_secs_f64()));
    for (name, help, value) in [
        ("replica_lag_bytes", "What the replica lacks", *lag_bytes),
        ("replica_lsn", "The last record that the replica has", lsn.0),
        (
            "replica_failing",
            "1 from a failed request to the replica until it has succeeded",
            error.is_some().into(),
        ),
    ] {
        registry.register(name, help, ConstGauge::new(i64::try_from(value).unwrap_or(i64::MAX)));
    }
    let errors = Family::<[(&str, String); 1], Gauge>::default();
    error
        .iter()
        .for_each(|why| _ = errors.get_or_create(&[("error", escape(why.as_bytes()))]).set(1));
    registry.register("replica_last_error", "What has failed, while it has", errors);
    let counts = Family::<[(&str, &str); 1], Counter>::default();
    for (kind, count) in [
        ("put", requests.put),
        ("get", requests.get),
        ("list", requests.list),
        ("delete", requests.delete),
    ] {
        counts.get_or_create(&[("kind", kind)]).inc_by(count);
    }
    registry.register("replica_requests", "Requests to the replica", counts);
}
