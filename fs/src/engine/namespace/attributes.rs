//! chmod, chown, truncate, utimes and chattr, and the attributes that change by themselves.

use keelfs_catalog::{Attributes, Flags, InodeId, Kind, Name, Record, Time};

use super::Stat;
use super::create::{SETGID, SETUID};
use crate::acl::{self, Acl};
use crate::drafts::{Draft, Goal, Role, Target};
use crate::engine::At;
use crate::engine::Engine;
use crate::error::{Reply, Result, require};
use crate::event::Event;
use crate::options::Atime;
use crate::state::State;
use crate::state::Waiter;

pub(super) const CAPABILITY: &[u8] = b"security.capability";
const GROUP_EXECUTE: u16 = 0o010;
const DAY_SECONDS: u64 = 24 * 60 * 60;

/// What to change. In a time, `Some(None)` means now.
#[derive(Clone, Copy, Debug, Default)]
pub struct AttributeChange {
    pub mode: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<Option<Time>>,
    pub mtime: Option<Option<Time>>,
    pub flags: Option<Flags>,
    /// Also clear setuid, setgid and file capabilities.
    pub clear_privileges: bool,
    /// A handle whose draft was discarded fails even if it truncates to nothing.
    pub keep_failure: bool,
}

impl AttributeChange {
    fn check(&self, flags: Flags) -> Result<()> {
        let sets_a_time = [self.atime, self.mtime].iter().any(|time| matches!(time, Some(Some(_))));
        let alters = self.mode.is_some() || self.uid.or(self.gid).is_some() || self.size.is_some();
        let is_refused = match (flags.has(Flags::IMMUTABLE), flags.has(Flags::APPEND_ONLY)) {
            (true, _) => self.flags.is_none(),
            (false, is_append_only) => is_append_only && (alters || sets_a_time),
        };
        require(!is_refused, libc::EPERM)
    }

    /// Whether a draft carries all of it.
    fn only_truncates(&self) -> bool {
        let others = self.mode.is_some() || self.uid.or(self.gid).is_some() || self.atime.is_some();
        self.size.is_some() && !others && self.flags.is_none()
    }
}

fn is_a_day_old(time: Time, now: Time) -> bool {
    time.plus_seconds(DAY_SECONDS) <= now
}

impl State {
    pub(crate) fn note_read(&mut self, at: At) {
        if let Ok((_, id, _)) = self.locate(at)
            && !matches!(at, At::Snapshot(..))
        {
            self.touch(id, false);
        }
    }

    /// What a change to a file's bytes or owner takes from it: its capabilities, and if `all`
    /// setuid and setgid too.
    pub(crate) fn clear_privileges(&mut self, id: InodeId, all: bool) -> Result<()> {
        if all {
            let runs_as_group = self.inode(id)?.attributes().mode & GROUP_EXECUTE != 0;
            self.clear_mode_bits(id, if runs_as_group { SETUID | SETGID } else { SETUID })?;
        }
        if self.xattr(id, CAPABILITY).is_some() {
            let (name, time) = (Name::new(CAPABILITY)?, self.context.clock.now());
            self.log(Record::SetXattr { inode: id, name, value: None, time })?;
        }
        Ok(())
    }

    fn clear_mode_bits(&mut self, id: InodeId, bits: u16) -> Result<()> {
        let before = self.inode(id)?.attributes();
        if before.mode & bits != 0 {
            let (mode, ctime) = (before.mode & !bits, self.context.clock.now());
            let attributes = Attributes { mode, ctime, ..before };
            self.log(Record::SetAttributes { inode: id, attributes })?;
            self.outbox.announce(Event::AttributesChanged { inode: id });
        }
        Ok(())
    }

    /// True after a truncation that no open writer will publish.
    fn set_attributes(&mut self, at: At, change: AttributeChange) -> Result<bool> {
        require(!matches!(at, At::Snapshot(..)), libc::EROFS)?;
        let (_, id, seen) = self.locate(at)?;
        let (mut draft, inode) = (seen.map(Draft::id), self.inode(id)?);
        self.require_not_displaced(id)?;
        change.check(inode.attributes().flags)?;
        if let Some(size) = change.size {
            require(inode.kind == Kind::File, libc::EINVAL)?;
            draft = Some(self.truncate(at, size, change.clear_privileges, change.keep_failure)?);
        } else if change.clear_privileges && inode.kind != Kind::Folder {
            self.clear_privileges(id, true)?;
        }

        let (now, old) = (self.context.clock.now(), self.inode(id)?.attributes());
        let mut attributes = Attributes {
            mode: change.mode.unwrap_or(old.mode),
            flags: change.flags.map_or(old.flags, |new| {
                new.without(Flags::OWN) | Flags(old.flags.0 & Flags::OWN.0)
            }),
            uid: change.uid.unwrap_or(old.uid),
            gid: change.gid.unwrap_or(old.gid),
            atime: change.atime.map_or(old.atime, |time| time.unwrap_or(now)),
            mtime: old.mtime,
            ctime: now,
        };
        if let Some(mtime) = change.mtime.map(|time| time.unwrap_or(now)) {
            // The time of unpublished bytes goes with them: a crash must not give it to the old ones.
            let draft = draft.and_then(|draft| self.files.draft_mut(id, draft).ok());
            if !draft.is_some_and(|draft| draft.set_mtime(mtime)) {
                attributes.mtime = mtime;
            }
        }
        if !change.only_truncates() {
            self.log(Record::SetAttributes { inode: id, attributes })?;
        }
        if let (Some(mode), Some(access)) = (change.mode, self.xattr(id, acl::ACCESS)) {
            let mut access = Acl::parse(&access)?;
            access.set_mode(mode);
            let (name, value) = (Name::new(acl::ACCESS)?, Some(access.to_bytes()));
            self.log_noted(Record::SetXattr { inode: id, name, value, time: now }, None)?;
        }
        let is_unattended = self.files.get(id).is_some_and(|file| {
            draft.and_then(|draft| file.draft(draft)).is_some_and(|it| it.role() == Role::Shared)
                && !file.has_writers(Target::Shared)
        });
        Ok(change.size.is_some() && is_unattended)
    }

    /// Notes an open. In a cache every open counts as use, which the access time records.
    pub(crate) fn note_open(&mut self, id: InodeId, may_read: bool, may_write: bool) {
        let Ok(inode) = self.inode(id) else { return };
        let is_use = self.is_cache(id.volume()) && inode.is_published();
        // A writer may never read. It counts once a day, for cleaners that delete unread files.
        let is_stale = || is_a_day_old(inode.attributes().atime, self.context.clock.now());
        let reads = may_read && (!may_write || is_stale());
        if is_use || reads {
            self.touch(id, is_use);
        }
        // Reads from the kernel's cache leave its copy of the time as it was. Telling it costs a
        // request at each open, which only `strictatime` is worth.
        if reads && matches!(self.mode.atime(), Atime::Strict) {
            self.outbox.announce(Event::AttributesChanged { inode: id });
        }
    }

    fn touch(&mut self, id: InodeId, always: bool) {
        let (Ok(stat), Ok(inode)) = (self.stat(At::Live(id)), self.inode(id)) else { return };
        let (Attributes { atime, mtime, ctime, flags, .. }, now) =
            (stat.attributes, self.context.clock.now());
        let is_due = match self.mode.atime() {
            _ if flags.has(Flags::NO_ATIME) => false,
            Atime::Never => false,
            Atime::Strict => true,
            Atime::Relative => atime <= mtime.max(ctime) || is_a_day_old(atime, now),
        };
        if (always || is_due) && self.require_writable().is_ok() {
            let attributes = Attributes { atime: now, ..inode.attributes() };
            let _exists = self.log_lazily(Record::SetAttributes { inode: id, attributes });
        }
    }
}

impl Engine {
    /// A size goes into the draft of the handle, if `at` is one.
    pub fn set_attributes(&self, at: At, change: AttributeChange, reply: impl Reply<Stat>) {
        let mut state = self.lock();
        let changed = state.require_writable().and_then(|()| state.set_attributes(at, change));
        match changed.and_then(|unattended| Ok((unattended, state.stat(at)?))) {
            Err(errno) => state.outbox.answer(reply, Err(errno)),
            Ok((unattended, stat)) => {
                let wait = state.wait_in(stat.inode);
                let reply = move |result: Result<()>| reply(result.map(|()| stat));
                match unattended {
                    true => state.request(
                        stat.inode,
                        Target::Shared,
                        Goal::Publish,
                        Waiter::new(wait, reply),
                    ),
                    false => state.finish(wait, (), reply),
                }
            }
        }
    }

    /// Takes setgid from a file that an outsider to its group is about to change. Where that
    /// change will be refused, this does nothing.
    pub fn clear_setgid(&self, id: InodeId) {
        let mut state = self.lock();
        let Ok(inode) = state.require_writable().and_then(|()| state.inode(id)) else { return };
        if inode.kind != Kind::Folder && !inode.attributes().flags.has(Flags::IMMUTABLE) {
            let _exists = state.clear_mode_bits(id, SETGID);
        }
    }

    /// Changes the rule for access times, as a remount does.
    pub fn set_atime(&self, atime: Atime) {
        self.lock().mode.set_atime(atime);
    }

    /// Updates the access time for a read, if the mount's rule calls for it. Never waits.
    pub fn note_read(&self, at: At) {
        self.lock().note_read(at);
    }
}
