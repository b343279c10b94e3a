//! Publishing a draft, in the order of the promise: blobs, their sync, the Commit, its sync.

use std::sync::Arc;

use keelfs_catalog::{Change, Content, InodeId, MAX_FILE_BYTES, Record};
use parking_lot::Mutex;

use super::draft::{Sealed, Times};
use super::pieces::{Layer, Piece};
use super::pipeline::Job;
use super::{DraftKey, HandleId};
use crate::commit::Wait;
use crate::data::Held;
use crate::engine::Engine;
use crate::error::{Errno, Reply, Result};
use crate::state::{Locked, State};

/// A file that is only appended to is published this often.
const APPEND_SECONDS: u64 = 2;

/// A request to publish a draft.
pub(crate) struct Publish {
    wait: Wait,
    /// A nameless file cannot survive a crash, so it is published only on its way to a name.
    even_if_nameless: bool,
    pub(super) reply: Box<dyn Reply<()>>,
}

impl Publish {
    pub(crate) fn new(wait: Wait, reply: impl Reply<()>) -> Self {
        Self { wait, even_if_nameless: false, reply: Box::new(reply) }
    }

    pub(crate) fn before_naming(reply: impl Reply<()>) -> Self {
        Self { even_if_nameless: true, ..Self::new(Wait::Ordered, reply) }
    }
}

/// Proof that a sealed draft's streamed blobs are durable. Nothing is committed without it.
pub(super) struct Synced(());

impl Synced {
    /// Sync makes the writes that came before it durable, so all blobs are written first.
    pub(super) fn by_writing(blobs: &[Arc<Held>], engine: &Engine) -> Result<Self> {
        blobs.iter().try_for_each(|blob| blob.write(engine))?;
        for same_file in blobs.chunk_by(|a, b| a.file.id == b.file.id) {
            same_file[0].file.sync().map_err(|_| Errno::IO)?;
        }
        // A sync that another thread ran for the same file may be the one that failed.
        engine.context.store.latch.check().map_err(|_| Errno::IO)?;
        Ok(Self(()))
    }

    fn for_lack_of(blobs: &[Arc<Held>]) -> Option<Self> {
        blobs.is_empty().then_some(Self(()))
    }
}

impl Layer {
    pub(crate) fn blobs(&self) -> impl Iterator<Item = &Arc<Held>> {
        self.iter().filter_map(|(_, piece)| match piece {
            Piece::Blob(blob, _) => Some(blob),
            _ => None,
        })
    }
}

impl State {
    /// Publishes a draft if it has anything to publish, after any publish that is under way.
    pub(crate) fn publish(&mut self, key: DraftKey, publish: Publish) {
        let (inode, has_failed) = (self.inode(key.inode), self.has_failed());
        let Some(draft) = self.drafts.get_mut(&key) else {
            return self.finish(publish.wait, (), publish.reply);
        };
        if draft.is_publishing {
            return draft.queued.push(publish);
        }
        let inode = match inode {
            Ok(_) if has_failed && draft.times.is_some() => Err(Errno::IO),
            other => other,
        };
        let inode = match inode {
            Ok(inode) => inode,
            Err(errno) => return self.answer(publish.reply, Err(errno)),
        };
        // A new file that is still empty is news, unless it is empty because its draft was discarded.
        let has_news = draft.times.is_some() || !inode.is_published() && draft.life == 0;
        if !has_news || inode.links == 0 && !publish.even_if_nameless {
            return self.finish(publish.wait, (), publish.reply);
        }

        draft.is_publishing = true;
        let life = draft.life;
        if !self.spill(key) {
            return self.wait_for_pack(key, life, publish);
        }
        let Ok(draft) = self.draft(key) else { return };
        let attributes = inode.attributes();
        let times = draft
            .times
            .take()
            .unwrap_or(Times { mtime: attributes.mtime, ctime: attributes.ctime });
        let changes = std::mem::take(&mut draft.changes);
        let blobs: Vec<_> = changes.blobs().filter(|blob| blob.is_streamed).cloned().collect();
        draft.sealed = Some(Sealed { changes, size: draft.size, times });
        (draft.from_empty, draft.is_replacing, draft.appending_since) = (false, false, None);

        match Synced::for_lack_of(&blobs) {
            Some(synced) => self.end_publish(key, life, Ok(synced), publish),
            None => {
                self.pipeline.jobs.push_back(Job::Publish { key, life, blobs, publish });
                self.raise(crate::tasks::Task::Stream);
            }
        }
    }

    fn wait_for_pack(&mut self, key: DraftKey, life: u64, publish: Publish) {
        if let Some(errno) = self.packs.refusal {
            return self.end_publish(key, life, Err(errno), publish);
        }
        self.packs.waiting.push(Box::new(move |engine| {
            let mut state = engine.lock();
            match state.draft(key) {
                Ok(draft) if draft.life == life => {
                    draft.queued.insert(0, publish);
                    state.start_queued(key);
                }
                _ => state.end_publish(key, life, Err(Errno::IO), publish),
            }
        }));
    }

    fn end_publish(&mut self, key: DraftKey, life: u64, synced: Result<Synced>, publish: Publish) {
        let result = self.draft(key).and_then(|draft| match draft.life == life {
            true => synced,
            false => Err(draft.last_failure),
        });
        match result.and_then(|synced| self.commit(key, synced)) {
            Ok(()) => self.finish(publish.wait, (), publish.reply),
            Err(errno) => {
                self.lose(key, life, errno);
                self.answer(publish.reply, Err(errno));
            }
        }
        self.start_queued(key);
    }

    fn start_queued(&mut self, key: DraftKey) {
        let Ok(draft) = self.draft(key) else { return };
        let (life, mut queued) = (draft.life, std::mem::take(&mut draft.queued).into_iter());
        draft.is_publishing = false;
        draft.pins += 1;
        while let Some(publish) = queued.next() {
            self.publish(key, publish);
            if let Some(draft) = self.drafts.get(&key).filter(|draft| draft.life != life) {
                let errno = draft.last_failure;
                queued.by_ref().for_each(|publish| self.answer(publish.reply, Err(errno)));
            }
        }
        if let Ok(draft) = self.draft(key) {
            draft.pins -= 1;
        }
        self.retire_if_idle(key);
    }

    /// Logs the sealed changes as the file's new version.
    fn commit(&mut self, key: DraftKey, _: Synced) -> Result<()> {
        let ctime = self.inode(key.inode)?.attributes().ctime;
        if self.has_failed() {
            return Err(Errno::IO);
        }
        let stamp = self.handles.stamp(key.inode);
        let draft = self.drafts.get(&key).ok_or(Errno::STALE)?;
        let sealed = draft.sealed.as_ref().ok_or(Errno::IO)?;
        let mut changes = Vec::new();
        if let Some(base) = draft.own_base.as_ref().filter(|_| draft.base_stamp != Some(stamp)) {
            // What is published is not what this draft lies over, so all of it is replaced.
            changes.push(Change { offset: 0, len: MAX_FILE_BYTES, content: Content::Hole });
            let mut whole = base.clone();
            sealed.changes.iter().for_each(|(range, piece)| _ = whole.insert(range, piece.clone()));
            self.describe(&whole, &mut changes)?;
        } else {
            self.describe(&sealed.changes, &mut changes)?;
        }
        let (size, mtime, ctime) = (sealed.size, sealed.times.mtime, sealed.times.ctime.max(ctime));

        // A long Commit is several records. They are one group, so none counts without the last.
        let commit = |changes: &[Change]| Record::Commit {
            inode: key.inode,
            size,
            mtime,
            ctime,
            changes: changes.to_vec(),
        };
        let (earlier, last) =
            changes.split_at(changes.len().saturating_sub(self.context.geometry.record_items));
        let logged = earlier
            .chunks(self.context.geometry.record_items)
            .try_for_each(|part| self.log_noted(commit(part), None))
            .and_then(|()| self.log(commit(last)));
        if let Err(refusal) = logged {
            self.context.store.latch.trip(format!("a Commit does not apply: {refusal}"));
            return Err(Errno::IO);
        }

        self.handles.count_publish(key.inode);
        self.pipeline.unreported.remove(&key.inode);
        let draft = self.draft(key)?;
        if let (Some(sealed), Some(base)) = (draft.sealed.take(), &mut draft.own_base) {
            sealed.changes.iter().for_each(|(range, piece)| _ = base.insert(range, piece.clone()));
            draft.base_stamp = Some(stamp + 1);
        }
        self.recharge(key);
        self.note_published(key.inode);
        self.context.metrics.publishes.inc();
        Ok(())
    }

    /// Adds a layer's pieces to `changes`, as a record gives them.
    pub(crate) fn describe(&self, layer: &Layer, changes: &mut Vec<Change>) -> Result<()> {
        for (range, piece) in layer.iter() {
            let content = match piece {
                Piece::Hole => Content::Hole,
                Piece::Zeros => Content::Zeros,
                Piece::Blob(held, skip) => {
                    // The collector may have moved a blob that is published already.
                    let blob = self.catalog.blobs().get(held.id).or_else(|| held.describe());
                    Content::Data { id: held.id, blob: blob.ok_or(Errno::IO)?, skip: *skip }
                }
                Piece::Buffer(_) | Piece::Published(..) => return Err(Errno::IO),
            };
            changes.push(Change { offset: range.start, len: range.end - range.start, content });
        }
        Ok(())
    }

    /// Publishes the logs that have been appended to for a while. True if some are still to come.
    pub(crate) fn publish_appends(&mut self) -> bool {
        let appending = self.drafts.iter().filter_map(|(key, draft)| {
            let has_name = self.inode(key.inode).is_ok_and(|inode| inode.links > 0);
            Some((*key, draft.appending_since.filter(|_| has_name && !draft.is_publishing)?))
        });
        let appending: Vec<_> = appending.collect();
        let now = self.context.clock.now();
        for &(key, since) in &appending {
            if !(since..since.plus_seconds(APPEND_SECONDS)).contains(&now) {
                self.publish(key, Publish::new(Wait::Ordered, drop));
            }
        }
        !appending.is_empty()
    }

    /// Publishes several drafts, and answers when all are done, with an error if any failed.
    pub(crate) fn publish_all(&mut self, keys: Vec<DraftKey>, wait: Wait, reply: impl Reply<()>) {
        type Gathered = Arc<Mutex<(Box<dyn Reply<()>>, Result<()>)>>;
        let gathered: Gathered = Arc::new(Mutex::new((Box::new(reply), Ok(()))));
        let gather = |gathered: Gathered| {
            move |result: Result<()>| {
                if result.is_err() {
                    gathered.lock().1 = result;
                }
                if let Some((reply, result)) = Arc::into_inner(gathered).map(Mutex::into_inner) {
                    reply(result);
                }
            }
        };
        for key in keys {
            self.publish(key, Publish::new(wait, gather(gathered.clone())));
        }
        self.finish(wait, (), gather(gathered));
    }
}

impl Engine {
    pub(super) fn sync_and_publish(
        &self,
        key: DraftKey,
        life: u64,
        blobs: Vec<Arc<Held>>,
        publish: Publish,
    ) -> Locked<'_> {
        let synced = Synced::by_writing(&blobs, self);
        drop(blobs);
        let mut state = self.lock();
        state.end_publish(key, life, synced, publish);
        state
    }

    /// The `close` of a process that has changed the file.
    pub fn close_file(&self, handle: HandleId, reply: impl Reply<()>) {
        self.publish_through(handle, self.options().durability.of_close(), false, reply);
    }

    /// `fsync`, on any handle.
    pub fn sync_file(&self, handle: HandleId, reply: impl Reply<()>) {
        self.publish_through(handle, Wait::Durable, true, reply);
    }

    fn publish_through(&self, id: HandleId, wait: Wait, is_fsync: bool, reply: impl Reply<()>) {
        let mut state = self.lock();
        let handle = state.handles.get(id).and_then(|handle| {
            let is_told = is_fsync || handle.failure.is_some();
            let lost = is_told.then(|| state.pipeline.unreported.remove(&handle.key.inode));
            handle.failure.or(lost.flatten()).map_or(Ok(handle), Err)
        });
        match handle {
            Err(errno) => state.answer(reply, Err(errno)),
            Ok(_) if state.closing => state.answer(reply, Err(Errno::IO)),
            // A reader of a fixed version has nothing to publish, even if the file is new.
            Ok(handle) if handle.key.owner.is_some() && !handle.is_writable => {
                state.finish(wait, (), reply)
            }
            Ok(handle) => {
                if is_fsync {
                    state.fsynced.insert(handle.key.inode);
                } else if let Some(handle) = state.handles.get_mut(id) {
                    handle.has_seen_close = true;
                }
                state.publish(handle.key, Publish::new(wait, reply));
                self.commit_here_if_quicker(state);
            }
        }
    }

    /// `fsync` of a folder. It also publishes the folder's empty new files that have seen a close,
    /// since their release may be yet to come.
    pub fn sync_folder(&self, folder: InodeId, reply: impl Reply<()>) {
        let mut state = self.lock();
        let unpublished = state.catalog.live().tree(folder).into_iter().flat_map(|tree| {
            tree.loose()
                .filter(move |id| tree.inode(*id).is_some_and(|i| i.folder() == Some(folder)))
        });
        let drafts = unpublished.flat_map(|id| state.drafts_of(id));
        let closed = drafts.filter(|(_, draft)| draft.size == 0 && state.has_seen_close(draft));
        let keys = closed.map(|(key, _)| key).collect();
        state.publish_all(keys, Wait::Durable, reply);
    }

    /// Publishes every draft that is shared or has been closed, and waits until all is durable.
    pub fn sync(&self) -> Result<()> {
        self.wait_for(|reply| {
            let mut state = self.lock();
            let due = state.drafts.iter().filter(|(key, draft)| match key.owner {
                None => true,
                Some(_) => {
                    draft.is_publishing
                        || !draft.is_replacing && draft.size == 0 && state.has_seen_close(draft)
                }
            });
            // A file can be open in a bucket that has been deleted.
            let keys = due.map(|(key, _)| *key).filter(|key| state.inode(key.inode).is_ok());
            let keys = keys.collect();
            state.journal.last_change = state.journal.last;
            state.publish_all(keys, Wait::Durable, reply);
        })
        .and(self.lock().pipeline.unreported.drain().last().map_or(Ok(()), |(_, errno)| Err(errno)))
    }
}

impl State {
    fn has_seen_close(&self, draft: &super::Draft) -> bool {
        draft.writers.iter().any(|id| self.handles.get(*id).is_ok_and(|h| h.has_seen_close))
    }
}
