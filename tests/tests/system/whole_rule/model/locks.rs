//! Locks belong to the file, whichever version a descriptor has.

use std::ops::Range;

use keelfs_tests::actor::Lock;
use nix::errno::Errno;

use super::state::{ByteLock, Id, Sight};
use super::{Kind, Model, Outcome, require};

impl Model {
    pub(super) fn flock(&mut self, id: Id, lock: Lock) -> Outcome<()> {
        let conflicts = |held: Lock| {
            let both = [held, lock];
            !both.contains(&Lock::Unlock) && both.contains(&Lock::Exclusive)
        };
        let holders = self.open_on(self.descriptions[&id].file, |open| conflicts(open.flock));
        let granted = holders.iter().all(|&holder| holder == id);
        if granted {
            self.description(id).flock = lock;
        } else if self.choices.either() {
            // flock(2): a conversion is not atomic, so one that fails may lose the old lock.
            self.description(id).flock = Lock::Unlock;
        }
        self.move_for_a_lock(id, granted && lock != Lock::Unlock);
        require(granted, Errno::EAGAIN)
    }

    pub(super) fn lock_bytes(
        &mut self,
        process: Id,
        id: Id,
        lock: Lock,
        bytes: Range<usize>,
    ) -> Outcome<()> {
        let (file, mode) = (self.descriptions[&id].file, self.descriptions[&id].mode);
        if lock == Lock::Unlock {
            self.unlock_bytes(process, id, bytes);
            self.move_for_a_lock(id, false);
            return Ok(());
        }
        let exclusive = lock == Lock::Exclusive;
        require(if exclusive { mode.writes() } else { mode.reads() }, Errno::EBADF)?;
        let certain = self.locks_certainly(id);
        let in_the_way = |held: &&ByteLock| {
            held.process != process && bytes.contains(&held.byte) && (exclusive || held.exclusive)
        };
        let rivals: Vec<_> = self.files[&file].byte_locks.iter().filter(in_the_way).collect();
        let refused = (certain && rivals.iter().any(|held| held.certain))
            || (!rivals.is_empty() && self.choices.either());
        if !refused {
            self.unlock_bytes(process, id, bytes.clone());
            let locks = bytes.map(|byte| ByteLock { process, byte, exclusive, certain });
            self.file(file).byte_locks.extend(locks);
        }
        self.move_for_a_lock(id, !refused && self.kind != Kind::NewBucket);
        require(!refused, Errno::EAGAIN)
    }

    pub(super) fn unlock_bytes(&mut self, process: Id, id: Id, bytes: Range<usize>) {
        let certain = self.locks_certainly(id);
        let file = self.file(self.descriptions[&id].file);
        let left = file.byte_locks.iter().filter_map(|&held| {
            if held.process != process || !bytes.contains(&held.byte) {
                return Some(held);
            }
            (!certain || !held.certain).then_some(ByteLock { certain: false, ..held })
        });
        file.byte_locks = left.collect();
    }

    /// In a new bucket, `fcntl` locks are promised only between writable descriptors.
    fn locks_certainly(&self, id: Id) -> bool {
        self.kind != Kind::NewBucket || self.descriptions[&id].mode.writes()
    }

    /// Taking a lock moves a descriptor that can write to the file. Any other lock request may.
    fn move_for_a_lock(&mut self, id: Id, certainly: bool) {
        let description = &self.descriptions[&id];
        let sees_a_draft =
            matches!(description.sight, Sight::Draft(_)) && self.seen_by(id).is_some();
        if description.follows_the_file() && !sees_a_draft && (certainly || self.choices.either()) {
            self.move_to_the_file(id);
        }
    }
}
