//! What must wait until the state's lock is released: replies, events, lines for the daemon's log,
//! and waking other threads.

use keelfs_catalog::InodeId;
use log::Level;

use super::backlog::SyncJob;
use crate::drafts::DraftId;
use crate::error::{Reply, Result};
use crate::event::Event;
use crate::tasks::Task;

pub(crate) enum Errand {
    Reply(Box<dyn FnOnce() + Send>),
    /// Works through a file's publishes.
    Advance(InodeId),
    /// The same, for one that was waiting for a pack.
    ResumeTurn(InodeId, DraftId),
    /// Goes on with a publish whose blobs need only to be encoded.
    Encode(SyncJob),
    RelieveMemory,
}

/// Delivered in this order, since an errand can take the lock again and cause later events.
#[derive(Default)]
pub(crate) struct Mail {
    pub(crate) lines: Vec<(Level, String)>,
    pub(crate) events: Vec<Event>,
    pub(crate) errands: Vec<Errand>,
}

#[derive(Default)]
pub(crate) struct Outbox {
    mail: Mail,
    /// A bit for each task that has new work.
    raised: u32,
}

impl Outbox {
    /// Adds a line to the daemon's log, which may block whoever writes it.
    pub(crate) fn tell(&mut self, level: Level, line: String) {
        self.mail.lines.push((level, line));
    }

    pub(crate) fn announce(&mut self, event: Event) {
        self.mail.events.push(event);
    }

    pub(crate) fn add(&mut self, errand: Errand) {
        self.mail.errands.push(errand);
    }

    pub(crate) fn answer<T: Send + 'static>(&mut self, reply: impl Reply<T>, result: Result<T>) {
        self.add(Errand::Reply(Box::new(move || reply(result))));
    }

    pub(crate) fn raise(&mut self, task: Task) {
        self.raised |= 1 << task as u8;
    }

    /// Takes back an [`Outbox::raise`] of this hold of the lock. True if there was one.
    pub(crate) fn lower(&mut self, task: Task) -> bool {
        let raised = self.raised;
        self.raised &= !(1 << task as u8);
        self.raised != raised
    }

    pub(super) fn take_mail(&mut self) -> Mail {
        std::mem::take(&mut self.mail)
    }

    /// The tasks to wake. Mail that no one has taken is work for [`Task::Deliver`].
    pub(super) fn take_raised(&mut self) -> impl Iterator<Item = Task> + use<> {
        let Mail { lines, events, errands } = &self.mail;
        if !(lines.is_empty() && events.is_empty() && errands.is_empty()) {
            self.raise(Task::Deliver);
        }
        let raised = std::mem::take(&mut self.raised);
        Task::ALL.into_iter().filter(move |&task| raised & 1 << task as u8 != 0)
    }
}

#[test]
fn mail_that_is_left_behind_raises_its_delivery_and_keeps_its_order() {
    let mut outbox = Outbox::default();
    outbox.raise(Task::Commit);
    outbox.raise(Task::Evict);
    assert!(outbox.lower(Task::Commit) && !outbox.lower(Task::Commit));
    outbox.tell(Level::Warn, "first".into());
    assert_eq!(Vec::from_iter(outbox.take_raised()), [Task::Evict, Task::Deliver]);

    outbox.tell(Level::Warn, "second".into());
    assert_eq!(
        Vec::from_iter(outbox.take_mail().lines.into_iter().map(|it| it.1)),
        ["first", "second"]
    );
    assert_eq!(outbox.take_raised().count(), 0);
}
