//! fuser's callbacks for locks. A trait has one `impl`, so they reach the one in `dispatch` by a macro.

macro_rules! lock_callbacks {
    () => {
        fn flock(
            &self,
            request: &Request,
            node: INodeNo,
            handle: FileHandle,
            _: LockOwner,
            kind: i32,
            pid: u32,
            may_wait: bool,
            reply: ReplyEmpty,
        ) {
            let _shift = self.crew.begin_shift().rest_unless(may_wait);
            self.arrivals.note(request);
            self.locks.set_lock(
                request,
                LockRequest::flock(node, handle, kind, pid),
                may_wait,
                reply,
            );
        }

        fn setlk(
            &self,
            request: &Request,
            node: INodeNo,
            handle: FileHandle,
            owner: LockOwner,
            first: u64,
            last: u64,
            kind: i32,
            pid: u32,
            may_wait: bool,
            reply: ReplyEmpty,
        ) {
            let _shift = self.crew.begin_shift().rest_unless(may_wait);
            self.arrivals.note(request);
            let asked = LockRequest::fcntl((node, handle), owner, (first, last), kind, pid);
            self.locks.set_lock(request, asked, may_wait, reply);
        }

        fn getlk(
            &self,
            request: &Request,
            node: INodeNo,
            handle: FileHandle,
            owner: LockOwner,
            first: u64,
            last: u64,
            kind: i32,
            pid: u32,
            reply: fuser::ReplyLock,
        ) {
            let _shift = self.crew.begin_shift();
            self.arrivals.note(request);
            let asked = LockRequest::fcntl((node, handle), owner, (first, last), kind, pid);
            self.locks.get_lock(request, asked, reply);
        }

        /// Never `EAGAIN`: a wait is in the table when its callback returns, and fuser repeats an
        /// interrupt that came before then.
        fn interrupt(
            &self,
            _: &Request,
            interrupted: fuser::RequestId,
        ) -> Result<(), fuser::Errno> {
            self.locks.interrupt_lock_wait(interrupted);
            Ok(())
        }
    };
}

pub(in crate::fuse) use lock_callbacks;
