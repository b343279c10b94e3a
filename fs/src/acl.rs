//! POSIX ACLs, in the kernel's encoding. The kernel checks access against them; keeping them in
//! step with the mode, and inheriting them, is left to a FUSE daemon.

use std::sync::Arc;

use keelfs_catalog::wire::Wire;
use keelfs_catalog::wire_struct;

use crate::error::{Errno, Result, require};

pub(crate) const ACCESS: &[u8] = b"system.posix_acl_access";
pub(crate) const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: u32 = 2;
const OWNER: u16 = 0x01;
const NAMED_USER: u16 = 0x02;
const GROUP: u16 = 0x04;
const NAMED_GROUP: u16 = 0x08;
const MASK: u16 = 0x10;
const OTHER: u16 = 0x20;

struct Rule {
    tag: u16,
    permissions: u16,
    id: u32,
}

wire_struct!(Rule { tag, permissions, id });

pub(crate) struct Acl(Vec<Rule>);

impl Acl {
    pub(crate) fn parse(mut bytes: &[u8]) -> Result<Self> {
        require(u32::take(&mut bytes) == Ok(VERSION), libc::EINVAL)?;
        let rules = bytes.chunks(8).map(|rule| Rule::from_bytes(rule).map_err(|_| Errno::INVALID));
        let acl = Self(rules.collect::<Result<_>>()?);
        require([OWNER, GROUP, OTHER].iter().all(|&tag| acl.has(tag)), libc::EINVAL)?;
        Ok(acl)
    }

    pub(crate) fn to_bytes(&self) -> Arc<[u8]> {
        let mut bytes = VERSION.to_bytes();
        self.0.iter().for_each(|rule| rule.put(&mut bytes));
        bytes.into()
    }

    fn has(&self, tag: u16) -> bool {
        self.0.iter().any(|rule| rule.tag == tag)
    }

    /// Whether it says more than a mode can.
    pub(crate) fn is_extended(&self) -> bool {
        self.0.len() > 3
    }

    /// Where in the mode the rule with `tag` shows, if it does.
    fn shift(has_mask: bool, tag: u16) -> Option<u16> {
        match (tag, has_mask) {
            (OWNER, _) => Some(6),
            (MASK, true) | (GROUP, false) => Some(3),
            (OTHER, _) => Some(0),
            _ => None,
        }
    }

    pub(crate) fn mode(&self) -> u16 {
        let has_mask = self.has(MASK);
        let bits = |rule: &Rule| Some((rule.permissions & 7) << Self::shift(has_mask, rule.tag)?);
        self.0.iter().filter_map(bits).fold(0, |mode, bits| mode | bits)
    }

    pub(crate) fn set_mode(&mut self, mode: u16) {
        let has_mask = self.has(MASK);
        for rule in &mut self.0 {
            rule.permissions =
                Self::shift(has_mask, rule.tag).map_or(rule.permissions, |by| mode >> by & 7);
        }
    }

    /// Whether it gives the `wanted` bits to a user who is not the owner of a file in the group `gid`.
    pub(crate) fn allows(
        &self,
        uid: u32,
        is_member: impl Fn(u32) -> bool,
        gid: u32,
        wanted: u16,
    ) -> bool {
        let gives = |rule: &Rule| rule.permissions & wanted == wanted;
        let tagged = |tag| self.0.iter().filter(move |rule| rule.tag == tag);
        let mut own = Vec::from_iter(tagged(NAMED_USER).filter(|rule| rule.id == uid));
        if own.is_empty() {
            own.extend(
                tagged(GROUP)
                    .filter(|_| is_member(gid))
                    .chain(tagged(NAMED_GROUP).filter(|rule| is_member(rule.id))),
            );
        }
        match own.is_empty() {
            true => tagged(OTHER).any(gives),
            false => own.into_iter().any(gives) && tagged(MASK).all(gives),
        }
    }

    /// Turns a folder's default ACL into the ACL of a child made with `mode`, and returns the mode
    /// that the child gets.
    pub(crate) fn inherit(&mut self, mode: u16) -> u16 {
        let mode = mode & (self.mode() | !0o777);
        self.set_mode(mode);
        mode
    }
}
