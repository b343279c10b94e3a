//! Sends the change feed to a `keelfs watch`. A client that reads slowly holds up only its own
//! thread, which reads the log from disk.

use std::time::Duration;

use keelfs_fs::engine::{Engine, Fed, FeedError, Lsn, Note};
use serde_json::json;

use crate::control::protocol::Reply;
use crate::control::server::Client;
use crate::failure::{Exit, Failure, Result};
use crate::json;

/// How soon each side learns that the other has gone while nothing changes.
const HEARTBEAT: Duration = Duration::from_millis(500);
const MOST_LINES_AT_ONCE: usize = 256;

pub fn send(engine: &Engine, since: Option<u64>, follow: bool, client: &Client) -> Result {
    let mut feed = match since {
        None if !follow => engine.feed_from_oldest(),
        _ => engine.feed(since.map(Lsn)),
    }?;
    let last = if follow { Lsn(u64::MAX) } else { feed.durable_at_start() };
    let mut lines = Vec::new();
    loop {
        let patience = if follow && lines.is_empty() { HEARTBEAT } else { Duration::ZERO };
        let ending = match feed.next(patience) {
            Ok(Fed::Change(lsn, note)) if lsn <= last => {
                lines.push(line(lsn, &note));
                if lines.len() < MOST_LINES_AT_ONCE {
                    continue;
                }
                None
            }
            Ok(Fed::CaughtUp) if follow => None,
            Ok(_) => Some(Ok(())),
            Err(error) => Some(Err(error.into())),
        };
        let is_heard = client.send(&Reply::<()>::Lines(std::mem::take(&mut lines)));
        if let Some(outcome) = ending.or((!is_heard).then_some(Ok(()))) {
            return outcome;
        }
    }
}

fn line(lsn: Lsn, note: &Note) -> String {
    let mut object = json!({ "lsn": lsn.0, "kind": note.kind.name() });
    json::insert_name(&mut object, "path", &note.path);
    if let Some(old_path) = &note.old_path {
        json::insert_name(&mut object, "old_path", old_path);
    }
    if let Some(size) = note.size {
        object["size"] = size.into();
    }
    json::line(&object)
}

impl From<FeedError> for Failure {
    fn from(error: FeedError) -> Self {
        let expired = matches!(error, FeedError::Trimmed { .. });
        Self::new(error).with_exit(if expired { Exit::FeedExpired } else { Exit::Failed })
    }
}
