//! Counters and histograms, in Prometheus's terms. None of them takes the state's lock.

use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

macro_rules! operations {
    ($($variant:ident $label:literal),*) => {
        /// The fixed set of values of the `operation` label.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Operation { $($variant),* }

        const OPERATIONS: &[&str] = &[$($label),*];
    };
}

operations!(
    Lookup "lookup", Stat "stat", List "list", Create "create", Open "open", Read "read",
    Write "write", Close "close", Sync "sync", Unlink "unlink", Rename "rename", Link "link",
    SetAttributes "setattr", Xattr "xattr"
);

type ByOperation = Family<[(&'static str, &'static str); 1], Counter>;

macro_rules! metrics {
    (counters { $($counter:ident $help:literal,)* } histograms { $($histogram:ident $buckets:expr, $about:literal,)* }) => {
        pub struct Metrics {
            families: [ByOperation; 2],
            /// Calls and errors for each operation, so that counting needs no look-up.
            operations: Vec<[Counter; 2]>,
            $(#[doc = $help] pub $counter: Counter,)*
            $(#[doc = $about] pub $histogram: Histogram,)*
        }

        impl Default for Metrics {
            fn default() -> Self {
                let families = <[ByOperation; 2]>::default();
                let counters = |label| families.each_ref().map(|f| f.get_or_create_owned(&[("operation", label)]));
                let operations = OPERATIONS.iter().copied().map(counters).collect();
                Self { families, operations, $($counter: Counter::default(),)* $($histogram: Histogram::new($buckets),)* }
            }
        }

        impl Metrics {
            pub(crate) fn register(&self, registry: &mut Registry) {
                registry.register("operations", "Operations served", self.families[0].clone());
                registry.register("operation_errors", "Operations that failed", self.families[1].clone());
                $(registry.register(stringify!($counter), $help, self.$counter.clone());)*
                $(registry.register(stringify!($histogram), $about, self.$histogram.clone());)*
            }
        }
    };
}

fn latencies() -> impl Iterator<Item = f64> {
    exponential_buckets(0.000_016, 2.0, 21)
}

metrics!(
    counters {
        read_bytes "Bytes read from files",
        written_bytes "Bytes written to files",
        publishes "Versions published",
        memory_waits "Writes that waited for memory",
        space_waits "Writes that waited for the collector or the evictor",
        checkpoints "Checkpoints written",
        collector_moved_bytes "Bytes that the collector copied",
        collector_freed_bytes "Bytes of data files that the collector deleted",
        evictions "Files evicted from caches",
        checksum_failures "Blobs found damaged",
        cold_read_bytes "Bytes of reads that the disk did not have",
        fetched_bytes "Bytes of blobs that were fetched from the replica",
        offloaded_bytes "Bytes that have left the disk for the replica",
        upload_waits "Writes that waited for data to leave the disk",
        mended_blobs "Damaged blobs that were fetched from the replica and written again",
    }
    histograms {
        close_seconds latencies(), "Time that a publishing close took",
        sync_seconds latencies(), "Time that an fsync took",
        read_seconds latencies(), "Time that a read took",
        batch_records exponential_buckets(1.0, 2.0, 14), "Records made durable by one round of the committer",
    }
);

impl Metrics {
    pub fn count(&self, operation: Operation, succeeded: bool) {
        let [calls, errors] = &self.operations[operation as usize];
        calls.inc();
        if !succeeded {
            errors.inc();
        }
    }

    /// Counts an operation, and records its time if it is one that has a histogram.
    pub fn time(&self, operation: Operation, succeeded: bool, took: Duration) {
        self.count(operation, succeeded);
        match operation {
            Operation::Close => self.close_seconds.observe(took.as_secs_f64()),
            Operation::Sync => self.sync_seconds.observe(took.as_secs_f64()),
            Operation::Read => self.read_seconds.observe(took.as_secs_f64()),
            _ => {}
        }
    }
}
