//! POSIX ACLs, in the kernel's encoding. The kernel checks access against them; keeping them in
//! step with the mode, and inheriting them, is left to a FUSE daemon.

use std::sync::Arc;

use keelfs_catalog::wire::Wire;
use keelfs_catalog::wire_struct;

use crate::error::{Errno, Result, require};

pub(super) const ACCESS: &[u8] = b"system.posix_acl_access";
pub(super) const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: u32 = 2;
const OWNER: u16 = 0x01;
const GROUP: u16 = 0x04;
const MASK: u16 = 0x10;
const OTHER: u16 = 0x20;

struct Rule {
    tag: u16,
    permissions: u16,
    id: u32,
}

wire_struct!(Rule { tag, permissions, id });

pub(super) struct Acl(Vec<Rule>);

impl Acl {
    pub(super) fn parse(mut bytes: &[u8]) -> Result<Self> {
        require(u32::take(&mut bytes) == Ok(VERSION), libc::EINVAL)?;
        let rules = bytes.chunks(8).map(|rule| Rule::from_bytes(rule).map_err(|_| Errno::INVALID));
        let acl = Self(rules.collect::<Result<_>>()?);
        require([OWNER, GROUP, OTHER].iter().all(|&tag| acl.has(tag)), libc::EINVAL)?;
        Ok(acl)
    }

    pub(super) fn to_bytes(&self) -> Arc<[u8]> {
        let mut bytes = VERSION.to_bytes();
        self.0.iter().for_each(|rule| rule.put(&mut bytes));
        bytes.into()
    }

    fn has(&self, tag: u16) -> bool {
        self.0.iter().any(|rule| rule.tag == tag)
    }

    /// Whether it says more than a mode can.
    pub(super) fn is_extended(&self) -> bool {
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

    pub(super) fn mode(&self) -> u16 {
        let has_mask = self.has(MASK);
        let bits = |rule: &Rule| Some((rule.permissions & 7) << Self::shift(has_mask, rule.tag)?);
        self.0.iter().filter_map(bits).fold(0, |mode, bits| mode | bits)
    }

    pub(super) fn set_mode(&mut self, mode: u16) {
        let has_mask = self.has(MASK);
        for rule in &mut self.0 {
            rule.permissions =
                Self::shift(has_mask, rule.tag).map_or(rule.permissions, |by| mode >> by & 7);
        }
    }

    /// Turns a folder's default ACL into the ACL of a child made with `mode`, and returns the mode
    /// that the child gets.
    pub(super) fn inherit(&mut self, mode: u16) -> u16 {
        let mode = mode & (self.mode() | !0o777);
        self.set_mode(mode);
        mode
    }
}
