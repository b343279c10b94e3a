//! `keelfs restore` and `keelfs replica`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

use keelfs_fs::engine::{self, Address, Moment, Options, Restoration, Stand, escape};
use serde_json::{Value, json};

use super::offline::metered;
use crate::cli::replica::{ReplicaArgs, ReplicaCommand, RestoreArgs};
use crate::control::client::{Connection, Target};
use crate::control::protocol::Request;
use crate::control::replica::Findings;
use crate::control::report::Status;
use crate::failure::{Exit, Failure, Result, fail};
use crate::host::mount_table::MountTable;
use crate::host::{allocator, paths};
use crate::output::{count, date, inert, print, show, size, table};
use crate::{json, key_file};

pub fn restore(args: RestoreArgs) -> Result {
    let RestoreArgs { at, take_over, lazy, key_file, url, store } = args;
    paths::require_apart_from_replica(&url, &[&paths::resolve(&store)?])?;
    let options = options(key_file.as_deref())?;
    // Each object is fetched whole.
    allocator::keep_freed_buffers(32 << 20);
    let steps_back = at.is_some();
    let wanted = Restoration {
        from: url,
        when: at.unwrap_or(Moment::Newest.into()),
        takes_over: take_over,
        is_lazy: lazy,
    };
    let made = metered("restoring", &options, || Ok(engine::restore(&store, &wanted, &options)?))?;
    for file in &made.damaged {
        print(format_args!("damaged: {}", escape(&file.path)))?;
    }
    let (store, objects, snapshots) =
        (show(&store), count(made.objects, "object"), count(made.snapshots, "snapshot"));
    print(format_args!(
        "Restored {store} as of {}: {objects}, {snapshots}, {} {}.",
        describe(made.stand),
        size(made.bytes),
        match (lazy, made.damaged.is_empty()) {
            (true, _) => "left in the replica until it is read",
            (false, true) => "verified",
            (false, false) => "in all, not all of it sound",
        }
    ))?;
    print(match take_over {
        true if steps_back => {
            "It owns the replica now, and the old store is shut out. Its first mount makes this the replica's newest state."
        }
        true => "It owns the replica now, and the old store is shut out.",
        false => "It has no replica; --take-over would have made it the owner of this one.",
    })?;
    if made.damaged.is_empty() {
        return Ok(());
    }
    let files = count(made.damaged.len() as u64, "file");
    let message =
        format!("the replica has lost bytes of {files}; a mount treats them as any damaged file");
    Err(Failure::new(message).with_exit(Exit::Damaged))
}

pub fn run(command: ReplicaCommand) -> Result {
    match command {
        ReplicaCommand::List { json, replica } => list(&replica, json),
        ReplicaCommand::Verify(replica) => verify(&replica),
    }
}

fn options(key_file: Option<&Path>) -> Result<Options> {
    Ok(Options { key: key_file::read_if_given(key_file)?, ..Options::default() })
}

fn describe(Stand { lsn, time }: Stand) -> String {
    format!("{}, LSN {lsn}", date(time.into()))
}

/// The URL, if the command was given one and not a path.
fn url_in(place: &Path) -> Result<Option<Address>> {
    let text = place.to_str().filter(|text| text.contains("://"));
    text.map(Address::parse)
        .transpose()
        .map_err(|why| Failure::new(format_args!("bad URL: {why}")).with_exit(Exit::Usage))
}

/// The replica that a daemon ships to.
fn replica_of(daemon: &mut Connection) -> Result<Option<Address>> {
    let replica = daemon.call::<Status>(&Request::Status)?.contents.and_then(|it| it.replica);
    Ok(replica.and_then(|it| it.address()))
}

fn list(ReplicaArgs { key_file, place }: &ReplicaArgs, as_json: bool) -> Result {
    let address = match url_in(place)? {
        Some(address) => address,
        None => match replica_of(&mut Connection::to(place)?)? {
            Some(address) => address,
            None => fail!("{} has no replica", show(place)),
        },
    };
    let found = engine::list_replica(&address, &options(key_file.as_deref())?)?;
    let damage = found
        .damage
        .as_ref()
        .map(|why| Failure::new(format_args!("the replica is damaged: {why}")));
    let outcome = damage.map_or(Ok(()), |it| Err(it.with_exit(Exit::Damaged)));
    if as_json {
        let stand = |it: Stand| json!({ "lsn": it.lsn, "time": humantime::format_rfc3339_nanos(SystemTime::from(it.time).max(SystemTime::UNIX_EPOCH)).to_string() });
        let snapshots = found.snapshots.iter().map(|(name, at)| {
            let mut snapshot = stand(*at);
            json::insert_name(&mut snapshot, "name", name);
            snapshot
        });
        return print(json::pretty(&json!({
            "url": address.to_string(),
            "encrypted": found.encrypted,
            "epoch": found.epoch,
            "oldest": stand(found.oldest),
            "newest": stand(found.newest),
            "objects": found.objects,
            "live_bytes": found.live_bytes,
            "snapshots": Value::from_iter(snapshots),
        })))
        .and(outcome);
    }
    let encrypted = if found.encrypted { ", encrypted" } else { "" };
    let mut rows = vec![
        ["replica".into(), show(address.to_string())],
        [
            "contents".into(),
            format!("{}, {}{encrypted}", count(found.objects, "object"), size(found.live_bytes)),
        ],
        ["oldest".into(), describe(found.oldest)],
        ["newest".into(), describe(found.newest)],
    ];
    let name = |name: &[u8]| show(OsStr::from_bytes(name));
    rows.extend(
        found
            .snapshots
            .iter()
            .map(|(it, at)| ["snapshot".into(), format!("{}: {}", name(it), describe(*at))]),
    );
    print(table(&rows)).and(outcome)
}

/// The daemon on this machine that ships to `address`, if this user can reach one.
fn owner_of(address: &Address) -> Option<Connection> {
    let table = MountTable::read().ok()?;
    let daemons = table
        .all()
        .filter(|it| it.is_keelfs())
        .filter_map(|it| Target::of_mount(it).ok()?.daemon().ok());
    daemons
        .filter_map(|mut daemon| {
            let status: Status = daemon.call(&Request::Status).ok()?;
            let replica = status
                .contents?
                .replica
                .filter(|it| it.shipping.is_some() && status.reason.is_none())?;
            replica.address()?.may_be(address).then_some(daemon)
        })
        .next()
}

fn verify(ReplicaArgs { key_file, place }: &ReplicaArgs) -> Result {
    let by_daemon =
        |mut daemon: Connection| daemon.follow::<Findings>(&Request::VerifyReplica, "verifying");
    let found = match url_in(place)?.map(|address| (owner_of(&address), address)) {
        None => by_daemon(Connection::to(place)?)?,
        Some((Some(daemon), _)) => by_daemon(daemon)?,
        Some((None, address)) => {
            let options = options(key_file.as_deref())?;
            metered("verifying", &options, || Ok(engine::verify_replica(&address, &options)?))?
                .into()
        }
    };
    found
        .problems
        .iter()
        .try_for_each(|problem| print(format_args!("problem: {}", inert(problem))))?;
    let read = format!("{}, {} verified", count(found.objects, "object"), size(found.bytes));
    let why = match (found.is_newest_whole, found.has_sent_again) {
        (true, false) if found.problems.is_empty() => {
            return print(format_args!("The replica is sound: {read}."));
        }
        (true, true) => {
            return print(format_args!(
                "Sent again what the replica had lost, and its newest state is whole: {read}."
            ));
        }
        (true, false) => "the replica's newest state is whole, but some earlier ones are not",
        (false, true) => {
            "the store has no sound copy of what the replica has lost either; put those objects back, or delete the files"
        }
        (false, false) => {
            "the replica is damaged; run this where its store is mounted, which sends that again"
        }
    };
    Err(Failure::new(why).with_exit(Exit::Damaged))
}
