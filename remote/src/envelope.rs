//! The checksum and the seal on all that is no blob. They bind it to its store and its name.

use keelfs_catalog::wire::Wire;
use keelfs_catalog::wire_struct;
use keelfs_wal::{Cipher, Identity, TAG_BYTES, crc32c};

const MAGIC: [u8; 4] = *b"KLRO";
/// Each salt seals one payload, so a fixed nonce is safe.
const NONCE: [u8; 12] = [0; 12];

/// The last bytes of an object. The payload comes just before, and any blobs before that.
struct Trailer {
    magic: [u8; 4],
    payload_bytes: u32,
    salt: [u8; 32],
    tag: [u8; TAG_BYTES],
    crc: u32,
}

wire_struct!(Trailer { magic, payload_bytes, salt, tag, crc });

impl Trailer {
    const BYTES: usize = 60;

    fn checksum(&self, binding: &[u8], payload: &[u8]) -> u32 {
        crc32c(&[binding, &self.salt, &self.tag, &crc32c(payload).to_le_bytes()].concat())
    }
}

fn binding(identity: &Identity, name: &str) -> Vec<u8> {
    [&identity.store_id, name.as_bytes()].concat()
}

fn cipher(identity: &Identity, salt: &[u8; 32]) -> Option<Cipher> {
    identity.key.as_ref().map(|key| key.derive("replica object", salt))
}

/// Adds `payload` and its trailer to `object`.
pub(crate) fn seal(
    identity: &Identity,
    name: &str,
    salt: [u8; 32],
    payload: &[u8],
    object: &mut Vec<u8>,
) {
    let (binding, start) = (binding(identity, name), object.len());
    object.reserve_exact(payload.len() + Trailer::BYTES);
    object.extend_from_slice(payload);
    let payload = &mut object[start..];
    let tag =
        cipher(identity, &salt).map_or([0; TAG_BYTES], |it| it.seal(NONCE, &binding, payload));
    let mut trailer =
        Trailer { magic: MAGIC, payload_bytes: payload.len() as u32, salt, tag, crc: 0 };
    trailer.crc = trailer.checksum(&binding, payload);
    trailer.put(object);
}

/// How many of an object's last bytes [`open`] needs, given some of them.
pub(crate) fn sealed_bytes(end: &[u8]) -> Option<u64> {
    let trailer = Trailer::from_bytes(&end[end.len().checked_sub(Trailer::BYTES)?..]).ok()?;
    Some(u64::from(trailer.payload_bytes) + Trailer::BYTES as u64)
}

/// The payload. Absent if the object is damaged, or is another store's or another name's.
pub(crate) fn open(identity: &Identity, name: &str, object: &[u8]) -> Option<Vec<u8>> {
    let (body, trailer) = object.split_at(object.len().checked_sub(Trailer::BYTES)?);
    let (trailer, binding) = (Trailer::from_bytes(trailer).ok()?, binding(identity, name));
    let mut payload = body[body.len().checked_sub(trailer.payload_bytes as usize)?..].to_vec();
    let is_sound = trailer.magic == MAGIC
        && trailer.crc == trailer.checksum(&binding, &payload)
        && cipher(identity, &trailer.salt)
            .is_none_or(|it| it.open(NONCE, &binding, &mut payload, &trailer.tag));
    is_sound.then_some(payload)
}

#[test]
fn any_flipped_bit_cut_other_name_store_or_key_is_found() {
    let key = |byte| Some(std::sync::Arc::new(keelfs_wal::Key::new(&[byte; 32])));
    for own_key in [None, key(1)] {
        let (identity, mut object) =
            (Identity { store_id: [1; 16], key: own_key }, b"blobs".to_vec());
        seal(&identity, "a", [7; 32], b"payload", &mut object);
        assert_eq!(open(&identity, "a", &object).unwrap(), b"payload");
        assert_eq!(object.windows(7).any(|it| it == b"payload"), identity.key.is_none());
        for at in 0..object.len() {
            let mut flipped = object.clone();
            flipped[at] ^= 1;
            assert_eq!(open(&identity, "a", &flipped).is_some(), at < 5);
            assert!(open(&identity, "a", &object[..at]).is_none());
        }
        assert!(open(&identity, "b", &object).is_none());
        assert!(open(&Identity { store_id: [2; 16], ..identity.clone() }, "a", &object).is_none());
        assert!(open(&Identity { key: key(2), ..identity }, "a", &object).is_none());
    }
}
