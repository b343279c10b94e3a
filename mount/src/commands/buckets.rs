//! `keelfs bucket`.

use std::time::Duration;

use nix::unistd::{getegid, geteuid};

use crate::cli::{BucketCommand, BucketSettings, Listing, Policy};
use crate::control::client::Connection;
use crate::control::protocol::Request;
use crate::control::report::Bucket;
use crate::failure::{Exit, Failure, Result};
use crate::json;
use crate::output::{print, show, size, table};

pub fn run(command: BucketCommand) -> Result {
    let (mounted, request) = match command {
        BucketCommand::Create { bucket, mut settings } => {
            let owner = settings.owner.get_or_insert_default();
            owner.uid.get_or_insert(geteuid().as_raw());
            owner.gid.get_or_insert(getegid().as_raw());
            (bucket.mounted, Request::CreateBucket(bucket.name, settings))
        }
        BucketCommand::Set { settings, .. } if settings == BucketSettings::default() => {
            let message = "nothing to set: give --policy, --size, --ttl, --owner or --mode";
            return Err(Failure::new(message).with_exit(Exit::Usage));
        }
        BucketCommand::Set { bucket, settings } => {
            (bucket.mounted, Request::SetBucket(bucket.name, settings))
        }
        BucketCommand::Delete { bucket, force } => {
            (bucket.mounted, Request::DeleteBucket { name: bucket.name, force })
        }
        BucketCommand::List(listing) => return list(&listing),
    };
    Connection::to(&mounted.path)?.call(&request)
}

fn list(listing: &Listing) -> Result {
    let buckets: Vec<Bucket> = Connection::to(&listing.mounted.path)?.call(&Request::Buckets)?;
    if listing.json {
        let object = |it: &Bucket| json::object(it, &[("name", Some(&it.name))]);
        return print(json::pretty(&buckets.iter().map(object).collect()));
    }
    let headings = ["NAME", "POLICY", "USED", "SIZE", "OBJECTS", "EVICTIONS", "TTL"];
    let mut rows = vec![headings.map(String::from)];
    rows.extend(buckets.iter().map(row));
    print(table(&rows))
}

fn row(bucket: &Bucket) -> [String; 7] {
    let ttl = bucket.ttl_seconds.map(|it| humantime::format_duration(Duration::from_secs(it)));
    [
        show(&bucket.name),
        if bucket.policy == Policy::Cache { "cache" } else { "keep" }.to_owned(),
        size(bucket.used_bytes),
        bucket.size_bytes.map_or("none".to_owned(), size),
        bucket.objects.to_string(),
        bucket.evictions.to_string(),
        ttl.map_or("none".to_owned(), |ttl| ttl.to_string()),
    ]
}
