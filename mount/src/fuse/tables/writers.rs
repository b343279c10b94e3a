//! The processes that have changed a file through one handle, and which of them a close is by.

use fuser::LockOwner;

/// Someone who changed a file, or is closing it.
#[derive(Clone, Copy, PartialEq)]
pub struct Party {
    pub thread: u32,
    /// Names the table of descriptors, so it tells processes apart in any pid namespace. Direct
    /// writes carry it, and buffered ones do not.
    pub owner: Option<LockOwner>,
    pub process: Option<u32>,
}

/// Who has changed a file through one handle, and not closed it since.
#[derive(Default)]
pub struct Writers {
    known: Vec<Party>,
    /// Someone wrote who cannot be told from others, so every close counts.
    has_unknown: bool,
    has_ever_changed: bool,
    /// A holder was killed or found no room before anyone wrote, so a bare truncation is not to be published.
    pub is_doomed: bool,
}

impl Writers {
    pub fn threads(&self) -> impl Iterator<Item = u32> {
        self.known.iter().map(|writer| writer.thread)
    }

    pub fn is_blank(&self) -> bool {
        !self.has_ever_changed
    }

    /// Whether all who changed the file have closed it.
    pub fn have_all_closed(&self) -> bool {
        self.known.is_empty()
    }

    /// Returns whether this writer is known already.
    pub fn note_change(&mut self, thread: u32, owner: Option<LockOwner>) -> bool {
        (self.has_ever_changed, self.is_doomed) = (true, false);
        self.known.iter().any(|writer| (writer.thread, writer.owner) == (thread, owner))
    }

    /// Keeps one entry for a process, however many threads it writes with.
    pub fn add(&mut self, party: Party) {
        let identity = |party: &Party| (party.owner, party.process);
        match self.known.iter_mut().find(|known| identity(known) == identity(&party)) {
            Some(known) => *known = party,
            None if identity(&party) == (None, None) => self.has_unknown = true,
            None => self.known.push(party),
        }
    }

    pub fn needs_process_of(&self, closer: Party) -> bool {
        self.known.iter().any(|writer| writer.owner.is_none() && writer.thread != closer.thread)
    }

    /// Whether `closer` may have changed the file. If so, its changes count as closed.
    pub fn close(&mut self, closer: Party) -> bool {
        let mut may_have = self.has_unknown;
        self.known.retain(|writer| {
            let is_same = match (writer.owner, closer.process) {
                _ if writer.thread != 0 && writer.thread == closer.thread => true,
                (Some(_), _) => writer.owner == closer.owner,
                (None, Some(_)) => writer.process == closer.process,
                (None, None) => {
                    may_have = true;
                    false
                }
            };
            may_have |= is_same;
            !is_same
        });
        may_have
    }
}

#[test]
fn only_the_close_of_a_process_that_wrote_counts_and_only_once() {
    let party = |thread, owner| Party { thread, owner: Some(LockOwner(owner)), process: None };
    let mut writers = Writers::default();
    assert!(writers.is_blank() && !writers.note_change(7, Some(LockOwner(1))));
    writers.add(party(7, 1));
    assert!(!writers.close(party(8, 2)) && !writers.have_all_closed());
    assert!(writers.close(party(9, 1)) && writers.have_all_closed());
    assert!(!writers.close(party(7, 1)) && !writers.is_blank());
}

#[test]
fn every_close_counts_after_a_write_by_someone_unseen() {
    let mut writers = Writers::default();
    writers.add(Party { thread: 0, owner: None, process: None });
    let closer = Party { thread: 8, owner: Some(LockOwner(2)), process: None };
    assert!(writers.close(closer) && writers.close(closer));
}
