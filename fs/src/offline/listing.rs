//! The log's records as text.

use std::fmt::{self, Display};
use std::ops::ControlFlow;

use keelfs_catalog::wire::Wire;
use keelfs_catalog::{Attributes, Change, Content, InodeId, Name, Policy, Record};
use keelfs_wal::{Lsn, Reader};

use crate::error::StoreError;
use crate::folder::{CHECKPOINTS, Checkpoint, Location, StoreFolder};
use crate::note::{Entry, Note};
use crate::options::Options;
use crate::text::escape;
use keelfs_blobs::data_file_path;

/// A record with more changes than this shows only the first ones.
const SHOWN_CHANGES: usize = 4;

/// One record. It displays as one line that is fit to print.
#[derive(Clone, Debug)]
pub struct LogLine {
    pub lsn: Lsn,
    /// It takes effect together with the record before it, which a `+` after the LSN shows.
    pub continues_group: bool,
    pub text: String,
}

impl Display for LogLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{} {}", self.lsn, if self.continues_group { '+' } else { ' ' }, self.text)
    }
}

/// Gives `each` every record that the log still holds, oldest first, and returns whether a torn
/// write follows them. Damage is an error, after the records before it. The store may be mounted.
pub fn read_log<'a>(
    at: impl Into<Location<'a>>,
    options: &Options,
    mut each: impl FnMut(LogLine) -> ControlFlow<()>,
) -> Result<bool, StoreError> {
    let at = at.into();
    let store = StoreFolder::open_existing(at.peek(options)?, options)?;
    let failed = |error| store.scan_failed(error);
    let lsns = Checkpoint::list(&store).map_err(store.part_failed(CHECKPOINTS))?;
    let mut reader =
        Reader::from_oldest(store.disk.clone(), &store.log_config()).map_err(failed)?;
    while let Some(group) = reader.next_group().map_err(failed)? {
        for (index, (lsn, bytes)) in group.into_iter().enumerate() {
            let text = match Entry::from_bytes(&bytes) {
                Ok(Entry { record, note: None }) => describe(&record),
                Ok(Entry { record, note: Some(note) }) => {
                    format!("{}  # {}", describe(&record), describe_note(&note))
                }
                Err(why) => format!("malformed: {why}"),
            };
            if each(LogLine { lsn, continues_group: index > 0, text }).is_break() {
                return Ok(false);
            }
        }
    }
    match reader.verdict(lsns.last().copied().unwrap_or_default()) {
        Ok(end) if !end.torn => Ok(false),
        // A log that is being written has no end to judge.
        _ if at.is_in_use(options) => Ok(false),
        verdict => verdict.map(|end| end.torn).map_err(failed),
    }
}

fn quoted(text: &[u8]) -> String {
    format!("\"{}\"", escape(text).replace('"', "\\\""))
}

fn describe_note(Note { kind, path, old_path, .. }: &Note) -> String {
    let from = old_path.as_ref().map(|old| format!(" from {}", quoted(old))).unwrap_or_default();
    format!("{} {}{from}", kind.name(), quoted(path))
}

fn describe_changes(changes: &[Change]) -> String {
    let shown = changes.iter().take(SHOWN_CHANGES).map(|Change { offset, len, content }| {
        let content = match content {
            Content::Hole => "hole".into(),
            Content::Zeros => "zeros".into(),
            Content::Data { id, blob, .. } => {
                format!(
                    "blob {id} at {}+{}",
                    data_file_path(blob.place.file()),
                    blob.place.offset()
                )
            }
        };
        format!("{offset}+{len} {content}")
    });
    let more = changes.len().saturating_sub(SHOWN_CHANGES);
    let parts: Vec<_> = shown.chain((more > 0).then(|| format!("{more} more"))).collect();
    format!("[{}]", parts.join(", "))
}

fn describe_policy(policy: &Policy) -> String {
    let Policy { cache, limit_bytes, ttl_seconds, whole_files_off, entry_depth } = policy;
    let part =
        |name, value: &Option<u64>| value.map(|v| format!(" {name}={v}")).unwrap_or_default();
    let policy = if *cache { "cache" } else { "keep" };
    let off = if *whole_files_off { " whole-files=off" } else { "" };
    let depth = part("entry-depth", &entry_depth.map(|depth| depth.get().into()));
    format!("policy={policy}{}{}{off}{depth}", part("size", limit_bytes), part("ttl", ttl_seconds))
}

fn describe(record: &Record) -> String {
    let at = |folder: &InodeId, name: &Name| format!("{folder}/{}", quoted(name));
    let within = |snapshot: &Option<Name>| {
        snapshot.as_ref().map(|name| format!(" snapshot={}", quoted(name))).unwrap_or_default()
    };
    let owned = |Attributes { mode, uid, gid, .. }: &Attributes| {
        format!("mode={mode:04o} owner={uid}:{gid}")
    };
    match record {
        Record::Reserve { range } => format!("Reserve blobs={range:?}"),
        Record::Create { inode, at: place, new } => {
            let place = place.as_ref().map_or("nameless".into(), |(folder, name)| at(folder, name));
            let mut text = format!("Create inode={inode} {place} {:?} ", new.kind);
            text += &owned(&new.attributes);
            if new.target.is_empty() { text } else { format!("{text} to {}", quoted(&new.target)) }
        }
        Record::Link { inode, folder, name, .. } => {
            format!("Link inode={inode} {}", at(folder, name))
        }
        Record::Unlink { folder, name, .. } => format!("Unlink {}", at(folder, name)),
        Record::Drop { inode } => format!("Drop inode={inode}"),
        Record::Rename { from, to, exchange, .. } => {
            let word = if *exchange { "with" } else { "to" };
            format!("Rename {} {word} {}", at(&from.0, &from.1), at(&to.0, &to.1))
        }
        Record::SetAttributes { inode, attributes } => {
            format!("SetAttributes inode={inode} {}", owned(attributes))
        }
        Record::SetXattr { inode, name, value, .. } => {
            let value = value.as_ref().map_or("removed".into(), |v| format!("bytes={}", v.len()));
            format!("SetXattr inode={inode} {} {value}", quoted(name))
        }
        Record::Commit { inode, size, changes, .. } => {
            format!("Commit inode={inode} size={size} {}", describe_changes(changes))
        }
        Record::Repack { inode, changes } => {
            format!("Repack inode={inode} {}", describe_changes(changes))
        }
        Record::Move { moves } => format!("Move blobs={}", moves.len()),
        Record::Recode { moves } => format!("Recode blobs={}", moves.len()),
        Record::Purge { snapshot, inode } => format!("Purge inode={inode}{}", within(snapshot)),
        Record::Evict { inode } => format!("Evict inode={inode}"),
        Record::Clone { snapshot, source, folder, name, .. } => {
            format!("Clone inode={source}{} to {}", within(snapshot), at(folder, name))
        }
        Record::Snapshot { name, .. } => format!("Snapshot {}", quoted(name)),
        Record::DeleteSnapshot { name } => format!("DeleteSnapshot {}", quoted(name)),
        Record::Rollback { name } => format!("Rollback {}", quoted(name)),
        Record::CreateBucket { volume, name, policy, .. } => {
            format!("CreateBucket volume={volume} {} {}", quoted(name), describe_policy(policy))
        }
        Record::SetPolicy { volume, policy } => {
            format!("SetPolicy volume={volume} {}", describe_policy(policy))
        }
        Record::DeleteBucket { volume, .. } => format!("DeleteBucket volume={volume}"),
        Record::SetFeedBytes { bytes } => format!("SetFeedBytes {bytes}"),
        Record::CreateHiddenVolume { .. } => "CreateHiddenVolume".into(),
        Record::BeginClone { snapshot, source, volume, .. } => {
            format!("BeginClone inode={source}{} volume={volume}", within(snapshot))
        }
        Record::ContinueClone { rows } => format!("ContinueClone rows={rows}"),
        Record::FinishClone { folder, name, .. } => format!("FinishClone {}", at(folder, name)),
        Record::Stage { inode, size, changes, .. } => {
            format!("Stage inode={inode} size={size} {}", describe_changes(changes))
        }
        Record::CommitStaged { inode, .. } => format!("CommitStaged inode={inode}"),
        Record::Abandon { rows } => format!("Abandon rows={rows}"),
        Record::Copy { snapshot, source, folder, name, .. } => {
            format!("Copy inode={source}{} {}", within(snapshot), at(folder, name))
        }
        Record::Advance { .. } => "Advance".into(),
    }
}
