//! Answering a request, at once or when the engine has its result.

use std::time::Instant;

use keelfs_fs::engine::{Engine, Errno, Operation, Reply, Result};

use crate::fuse::tables::waits::Wait;

/// A reply of fuser's that can carry an error.
pub trait Fallible: Send + 'static {
    fn fail(self, errno: Errno);
}

macro_rules! fallible {
    ($($reply:ident),*) => {$(
        impl Fallible for fuser::$reply {
            fn fail(self, errno: Errno) {
                self.error(fuser::Errno::from_i32(errno.0));
            }
        }
    )*};
}

fallible!(ReplyAttr, ReplyCreate, ReplyData, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek);
fallible!(ReplyDirectory, ReplyDirectoryPlus, ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite);
fallible!(ReplyLock, ReplyXattr);

/// The reply to a request that may have to wait, and whose caller can be let go if it is killed.
pub struct Pending<R> {
    pub reply: R,
    pub wait: Wait,
}

impl<R: Fallible> Fallible for Pending<R> {
    fn fail(self, errno: Errno) {
        self.reply.fail(errno);
    }
}

/// Sends replies, and counts them in the metrics.
#[derive(Clone)]
pub struct Replies {
    engine: Engine,
}

impl Replies {
    pub fn new(engine: Engine) -> Self {
        Self { engine }
    }

    /// Counts an operation and answers it.
    pub fn answer<T, R: Fallible>(
        &self,
        operation: Operation,
        reply: R,
        result: Result<T>,
        send: impl FnOnce(R, T),
    ) {
        self.engine.counters().count(operation, result.is_ok());
        match result {
            Ok(value) => send(reply, value),
            Err(errno) => reply.fail(errno),
        }
    }

    /// The same, once the engine has the result.
    pub fn later<T, R: Fallible, F: FnOnce(R, T) + Send + 'static>(
        &self,
        operation: Operation,
        Pending { reply, wait }: Pending<R>,
        send: F,
    ) -> impl Reply<T> + use<T, R, F> {
        let (engine, started) = (self.engine.clone(), Instant::now());
        move |result: Result<T>| {
            engine.counters().time(operation, result.is_ok(), started.elapsed());
            match result {
                Ok(value) => send(reply, value),
                Err(errno) => reply.fail(errno),
            }
            drop(wait);
        }
    }

    pub fn later_ok(
        &self,
        operation: Operation,
        reply: Pending<fuser::ReplyEmpty>,
    ) -> impl Reply<()> + use<> {
        self.later(operation, reply, |reply, ()| reply.ok())
    }
}
