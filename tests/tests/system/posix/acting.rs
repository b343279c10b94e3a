//! File calls as another user, without another process.

use nix::unistd::{Gid, Uid, setfsgid, setfsuid};

/// A user id and a group id. No account needs to have them.
pub type Identity = (u32, u32);

pub const ROOT: Identity = (0, 0);
pub const OWNER: Identity = (1001, 2001);
pub const COLLEAGUE: Identity = (1002, 2001);
pub const STRANGER: Identity = (1003, 2003);

/// These ids belong to the calling thread alone, and leaving root's takes its file capabilities away too.
pub fn acting_as<T>(identity: Identity, calls: impl FnOnce() -> T) -> T {
    let assume =
        |(user, group): Identity| (setfsgid(Gid::from_raw(group)), setfsuid(Uid::from_raw(user)));
    assume(identity);
    let result = calls();
    assume(ROOT);
    result
}
