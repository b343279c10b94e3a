//! `keelfs bucket`.

use std::time::Duration;

use nix::unistd::{getegid, geteuid};

use crate::cli::{BucketCommand, BucketSettings, Listing, Policy, Switch};
use crate::control::client::Connection;
use crate::control::protocol::{Phase, Request};
use crate::control::report::Bucket;
use crate::failure::{Exit, Failure, Result, fail};
use crate::json;
use crate::output::{note, print, show, size, table};

pub fn run(command: BucketCommand) -> Result {
    let (mounted, request) = match command {
        BucketCommand::Create { bucket, mut settings } => {
            let owner = settings.owner.get_or_insert_default();
            owner.uid.get_or_insert(geteuid().as_raw());
            owner.gid.get_or_insert(getegid().as_raw());
            (bucket.mounted, Request::CreateBucket(bucket.name, settings))
        }
        BucketCommand::Set { settings, .. } if settings == BucketSettings::default() => {
            let message = "nothing to set: give --policy, --size, --ttl, --whole-files, --entry-depth, --owner or --mode";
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
    let is_recent = |it: &BucketSettings| it.whole_files.is_some() || it.entry_depth.is_some();
    let (is_recent, gains_whole_files) = match &request {
        Request::CreateBucket(_, it) => (is_recent(it), it.whole_files != Some(Switch::Off)),
        Request::SetBucket(_, it) => (is_recent(it), it.whole_files == Some(Switch::On)),
        _ => (false, false),
    };
    let mut daemon = Connection::to(&mounted.path)?;
    let keeps_fcntl_locks = daemon.greeting.keeps_fcntl_locks;
    // An older daemon would pass over the setting without a word.
    if is_recent && keeps_fcntl_locks.is_none() && daemon.greeting.phase == Phase::Serving {
        fail!("the daemon is an older keelfs than this one; unmount and mount again");
    }
    daemon.call::<()>(&request)?;
    if gains_whole_files && keeps_fcntl_locks == Some(false) {
        note(
            "fcntl locks between readers and writers of this bucket's files need a remount; until \
             then they hold only among writers, and a file that is open O_RDWR may change in place",
        );
    }
    Ok(())
}

fn list(listing: &Listing) -> Result {
    let buckets: Vec<Bucket> = Connection::to(&listing.mounted.path)?.call(&Request::Buckets)?;
    if listing.json {
        let object = |it: &Bucket| json::object(it, &[("name", Some(&it.name))]);
        return print(json::pretty(&buckets.iter().map(object).collect()));
    }
    let headings = [
        "NAME",
        "POLICY",
        "USED",
        "SIZE",
        "OBJECTS",
        "EVICTIONS",
        "TTL",
        "WHOLE-FILES",
        "ENTRY-DEPTH",
    ];
    let mut rows = vec![headings.map(String::from)];
    rows.extend(buckets.iter().map(row));
    print(table(&rows))
}

fn row(bucket: &Bucket) -> [String; 9] {
    let ttl = bucket.ttl_seconds.map(|it| humantime::format_duration(Duration::from_secs(it)));
    [
        show(&bucket.name),
        if bucket.policy == Policy::Cache { "cache" } else { "keep" }.to_owned(),
        size(bucket.used_bytes),
        bucket.size_bytes.map_or("none".to_owned(), size),
        bucket.objects.to_string(),
        bucket.evictions.to_string(),
        ttl.map_or("none".to_owned(), |ttl| ttl.to_string()),
        if bucket.whole_files == Some(false) { "off" } else { "on" }.to_owned(),
        bucket.entry_depth.map_or("off".to_owned(), |depth| depth.to_string()),
    ]
}
