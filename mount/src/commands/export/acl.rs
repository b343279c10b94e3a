//! POSIX ACLs, as the kernel encodes them in extended attributes.

pub const ACCESS: &[u8] = b"system.posix_acl_access";
pub const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION_BYTES: usize = 4;
const OWNER: u16 = 0x01;
const NAMED_USER: u16 = 0x02;
const GROUP: u16 = 0x04;
const NAMED_GROUP: u16 = 0x08;
const MASK: u16 = 0x10;

pub fn is_acl(xattr: &[u8]) -> bool {
    xattr == ACCESS || xattr == DEFAULT
}

/// The tag, the permissions and the id of each rule.
fn rules(acl: &[u8]) -> impl Iterator<Item = (u16, u16, u32)> {
    let (rules, _) = acl.get(VERSION_BYTES..).unwrap_or_default().as_chunks::<8>();
    rules.iter().map(|rule| {
        let rule = u64::from_le_bytes(*rule);
        (rule as u16, (rule >> 16) as u16, (rule >> 32) as u32)
    })
}

/// Such as `user::rw-,user:7:r--,group::---,mask::r--,other::---`.
pub fn text(acl: &[u8]) -> String {
    let rule = |(tag, permissions, id): (u16, u16, u32)| {
        let who = match tag {
            OWNER => "user:".to_owned(),
            NAMED_USER => format!("user:{id}"),
            GROUP => "group:".to_owned(),
            NAMED_GROUP => format!("group:{id}"),
            MASK => "mask:".to_owned(),
            _ => "other:".to_owned(),
        };
        let letter = |bit, letter| if permissions & bit == 0 { '-' } else { letter };
        format!("{who}:{}{}{}", letter(4, 'r'), letter(2, 'w'), letter(1, 'x'))
    };
    rules(acl).map(rule).collect::<Vec<_>>().join(",")
}

/// The mode for a copy that lacks the ACL. The group's bits showed the mask, which may allow more
/// than the group's own rule.
pub fn mode_without(acl: &[u8], mode: u16) -> u16 {
    let group = rules(acl).find(|(tag, ..)| *tag == GROUP).map_or(0, |(_, bits, _)| bits & 7);
    mode & (!0o070 | group << 3)
}
