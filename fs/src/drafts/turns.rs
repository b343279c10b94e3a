//! The publishes of one file. They go one at a time, in the order that they were asked for, which is
//! what makes the last close win.

use std::collections::VecDeque;

use super::DraftId;

/// The draft that a request is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Target {
    /// Whichever is the shared draft when the turn comes, if any is.
    Shared,
    Rewrite(DraftId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Goal {
    /// A nameless file cannot survive a crash, so this leaves its shared draft alone.
    Publish,
    /// Publishes a file that is about to get a name, whether or not it has one.
    PublishForName,
    /// Makes the draft durable as an unfinished file, which is never served.
    Save,
}

struct Request<W> {
    target: Target,
    goal: Goal,
    waiter: W,
}

/// `W` is whoever waits for a request.
pub(super) struct Turns<W> {
    requests: VecDeque<Request<W>>,
    /// The draft for which the first request is waiting, on a pack or on a sync.
    under_way: Option<DraftId>,
}

impl<W> Default for Turns<W> {
    fn default() -> Self {
        Self { requests: VecDeque::new(), under_way: None }
    }
}

impl<W> Turns<W> {
    pub(super) fn push(&mut self, target: Target, goal: Goal, waiter: W) {
        self.requests.push_back(Request { target, goal, waiter });
    }

    /// The oldest first.
    pub(super) fn pending(&self) -> impl DoubleEndedIterator<Item = (Target, Goal)> {
        self.requests.iter().map(|request| (request.target, request.goal))
    }

    /// The first request, unless it is under way.
    pub(super) fn next(&self) -> Option<(Target, Goal)> {
        self.pending().next().filter(|_| self.under_way.is_none())
    }

    pub(super) fn pause(&mut self, draft: DraftId) {
        self.under_way = Some(draft);
    }

    pub(super) fn is_paused_for(&self, draft: DraftId) -> bool {
        self.under_way == Some(draft)
    }

    /// Ends the wait of the first request, and returns its goal. Returns nothing if the draft has
    /// gone meanwhile, since the request was then failed or handed on.
    pub(super) fn resume(&mut self, draft: DraftId) -> Option<Goal> {
        self.under_way.take_if(|paused| *paused == draft)?;
        self.requests.front().map(|request| request.goal)
    }

    pub(super) fn finish(&mut self) -> Option<W> {
        self.requests.pop_front().map(|request| request.waiter)
    }

    /// Has the shared draft answer for the requests of a rewrite.
    pub(super) fn hand_on(&mut self, rewrite: DraftId) {
        let requests = self.requests.iter_mut();
        let its = requests.filter(|request| request.target == Target::Rewrite(rewrite));
        its.for_each(|request| request.target = Target::Shared);
    }

    /// Takes out the requests for `target`, whose draft is `draft`.
    pub(super) fn cancel(&mut self, target: Target, draft: DraftId) -> Vec<W> {
        self.resume(draft);
        let (cancelled, others) =
            std::mem::take(&mut self.requests).into_iter().partition(|it| it.target == target);
        self.requests = others;
        Vec::from(cancelled).into_iter().map(|request| request.waiter).collect()
    }
}
