//! Listing history, reading it in place, and purging it.

use keelfs_catalog::{Inode, InodeId, Kind, Name, Time, View};

use super::{At, Engine, Stat};
use crate::access::{Asker, READ, SEARCH};
use crate::error::{Errno, Result, StoreError};
use crate::history::{self, Entry, Ledger, RETENTION, Reason, key_of};
use crate::maps::Set;
use crate::paths::components;
use crate::text::escape;
use crate::workers::STRIDE;

/// A version that history has.
#[derive(Clone, Debug)]
pub struct Ended {
    /// From the top folder.
    pub path: Vec<u8>,
    pub reason: Reason,
    pub time: Time,
    /// The last state that had it.
    pub lsn: u64,
    pub kind: Kind,
    pub size: u64,
    pub mtime: Time,
    /// Its name in the folder of snapshots, if it is a file or a symbolic link.
    pub name: Option<String>,
}

fn can_be_read(inode: &Inode) -> bool {
    matches!(inode.kind, Kind::File | Kind::Symlink)
}

impl Engine {
    pub fn has_history(&self) -> bool {
        self.options().history_seconds.flatten().is_some()
    }

    /// The live state, in which `asker` has been found to reach `path` as far as it exists.
    fn view_of_history(&self, asker: &Asker, path: &[u8], doing: &str) -> Result<View, StoreError> {
        let state = self.state.read();
        let (view, is_kept) =
            (state.catalog.live().clone(), RETENTION.get(&state.catalog).is_some());
        drop(state);
        match asker.descend(&view, &components(path)).map_err(|why| why.to(doing))?.0.volume() {
            _ if !is_kept => Err(StoreError::refused(
                doing,
                "the store keeps none; `keelfs mount --history 24h` starts that",
            )),
            volume if view.volume(volume).is_some_and(|it| it.policy.cache) => {
                Err(StoreError::refused(doing, "a cache has none"))
            }
            _ => Ok(view),
        }
    }

    /// The versions of `path`, and what has been deleted below it, oldest first.
    pub fn history(&self, asker: &Asker, path: &[u8]) -> Result<Vec<Ended>, StoreError> {
        let view =
            self.view_of_history(asker, path, &format!("show the history of {}", escape(path)))?;
        let ledger = Ledger::read(&view);
        let ended = ledger.within(&components(path)).into_iter().filter_map(|(kept, depth)| {
            let (&Entry { reason, time, lsn, .. }, holder) =
                (&kept.entry, ledger.before(kept)?.kept?);
            let is_shown = depth == 0
                || matches!(reason, Reason::Deleted | Reason::Swept)
                || depth == Ledger::ADRIFT && reason.has_copy();
            let is_open =
                kept.entry.was_open_to(asker, depth) && holder.entry.was_open_to(asker, 0);
            // Its path is today's, so its folders must be open today too.
            let mut above = ledger
                .above(kept.entry.folder)
                .take(depth as usize)
                .filter(|(it, _)| it.kept.is_none());
            let is_open = is_open
                && (!asker.is_guest()
                    || above.all(|(it, _)| asker.require(READ | SEARCH, &view, it.origin).is_ok()));
            let inode = view.inode(holder.copy?).filter(|_| is_shown && is_open)?;
            let (kind, size, mtime) = (inode.kind, inode.size, inode.attributes().mtime);
            let name = can_be_read(inode).then(|| history::name_of(holder.number));
            Some(Ended {
                path: ledger.path(&kept.entry),
                reason,
                time,
                lsn: lsn - 1,
                kind,
                size,
                mtime,
                name,
            })
        });
        Ok(ended.collect())
    }

    /// Finds a version by its [`Ended::name`]. It is then read at [`At::HISTORY`]. An asker who is not
    /// known finds only what all could reach.
    pub fn lookup_version(
        &self,
        asker: impl FnOnce() -> Option<Asker>,
        name: &[u8],
    ) -> Result<Stat> {
        let number =
            name.strip_prefix(b"@").and_then(|digits| str::from_utf8(digits).ok()?.parse().ok());
        let key = key_of(number.ok_or(Errno::NOT_FOUND)?);
        let state = self.state.read();
        let view = state.catalog.live();
        let copy = history::folder_in(view)
            .and_then(|folder| view.lookup(folder, &key))
            .filter(|id| view.inode(*id).is_some_and(can_be_read));
        let (copy, entry) = copy.zip(Entry::at(view, &key)).ok_or(Errno::NOT_FOUND)?;
        let stat = state.stat(At::Snapshot(At::HISTORY, copy));
        drop(state);
        if entry.gates.is_empty() || asker().is_some_and(|it| entry.was_open_to(&it, 0)) {
            stat
        } else {
            Err(Errno(libc::EACCES))
        }
    }

    /// Deletes all history at `path` and below it, and that of the same files under other names. A guest
    /// deletes only that of their own files. Returns how many versions that was.
    pub fn purge_history(&self, asker: &Asker, path: &[u8]) -> Result<u64, StoreError> {
        let doing = format!("purge the history of {}", escape(path));
        let turn = self.commands.lock();
        let view = self.view_of_history(asker, path, &doing)?;
        let (keys, versions) = keys_to_purge(&Ledger::read(&view), asker, path);
        drop(view);
        for keys in keys.chunks(STRIDE) {
            self.wait_for_the_log_to_shrink();
            let mut state = self.adopt(self.state.stride());
            state.require_writable().map_err(|errno| StoreError::refused(&*doing, errno))?;
            keys.iter().for_each(|key| state.drop_entry(key.clone()));
            drop(state);
            self.keep_the_queue_short();
        }
        self.part_of_command(
            &turn,
            doing,
            |_| crate::state::Growth::of_command(0),
            |_| Ok(versions),
        )
    }
}

fn keys_to_purge(ledger: &Ledger<'_>, asker: &Asker, path: &[u8]) -> (Vec<Name>, u64) {
    let inode = |id: Option<InodeId>| ledger.view.inode(id?);
    let (mut numbers, mut files) = (Set::default(), Set::default());
    // No path leads to those of a deleted bucket, say, and this one may have.
    let adrift = ledger.within(&[]).into_iter().filter(|(_, depth)| *depth == Ledger::ADRIFT);
    let astray = adrift.map(|(it, _)| (it, 0));
    for (kept, depth) in ledger.within(&components(path)).into_iter().chain(astray) {
        let version = inode(
            ledger.version(kept.entry.inode, |it| it.number >= kept.number).map(|it| it.at()),
        );
        let is_folder = version.is_some_and(|it| it.kind == Kind::Folder);
        // A folder's entry is the way to those of its files, which may be others'.
        let is_own = version.is_some_and(|it| asker.owns(it.attributes().uid) && !is_folder)
            && kept.entry.was_open_to(asker, depth);
        if is_own || !asker.is_guest() {
            numbers.insert(kept.number);
            files.extend((!is_folder).then_some(kept.entry.inode));
        }
    }
    let is_own = |copy| inode(copy).is_none_or(|it| asker.owns(it.attributes().uid));
    let purged = ledger.all().iter().filter(|it| {
        numbers.contains(&it.number) || files.contains(&it.entry.inode) && is_own(it.copy)
    });
    let purged = Vec::from_iter(purged);
    (
        purged.iter().map(|it| key_of(it.number)).collect(),
        purged.iter().filter(|it| it.copy.is_some()).count() as u64,
    )
}
