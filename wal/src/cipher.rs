//! Encryption at rest: AES-256-GCM under keys derived with HKDF-SHA256.

use std::sync::Arc;

use ring::{aead, hkdf};

/// The length of an authentication tag.
pub const TAG_BYTES: usize = 16;
/// The length of the random salt from which a batch or a framed file gets its own key.
pub(crate) const SALT_BYTES: usize = 32;

/// A secret from which ciphers are derived. It seals nothing itself.
pub struct Key(hkdf::Prk);

impl Key {
    pub fn new(bytes: &[u8; 32]) -> Key {
        Key(hkdf::Salt::new(hkdf::HKDF_SHA256, b"keelfs").extract(bytes))
    }

    /// The cipher for this `purpose` and `salt`. Ids, LSNs and offsets repeat after a tear and in a copied store,
    /// so a salt must be fresh random bytes.
    pub fn derive(&self, purpose: &str, salt: &[u8]) -> Cipher {
        let info = [&(purpose.len() as u64).to_le_bytes(), purpose.as_bytes(), salt];
        let material = self.0.expand(&info, &aead::AES_256_GCM).expect("HKDF can yield 32 bytes");
        Cipher(aead::LessSafeKey::new(material.into()))
    }
}

/// One AES-256-GCM key. It must never seal twice with one nonce.
pub struct Cipher(aead::LessSafeKey);

impl Cipher {
    /// Encrypts `data` in place and returns the tag over it and `aad`.
    pub fn seal(&self, nonce: [u8; 12], aad: &[u8], data: &mut [u8]) -> [u8; TAG_BYTES] {
        let nonce = aead::Nonce::assume_unique_for_key(nonce);
        let tag = self
            .0
            .seal_in_place_separate_tag(nonce, aead::Aad::from(aad), data)
            .expect("data is under 64 GiB");
        tag.as_ref().try_into().expect("a GCM tag is 16 bytes")
    }

    /// Decrypts `data` in place. If the tag fails this returns false, and `data` holds nothing of use.
    #[must_use]
    pub fn open(
        &self,
        nonce: [u8; 12],
        aad: &[u8],
        data: &mut [u8],
        tag: &[u8; TAG_BYTES],
    ) -> bool {
        let nonce = aead::Nonce::assume_unique_for_key(nonce);
        self.0
            .open_in_place_separate_tag(nonce, aead::Aad::from(aad), (*tag).into(), data, 0..)
            .is_ok()
    }
}

/// What binds a file to its store.
#[derive(Clone)]
pub struct Identity {
    pub store_id: [u8; 16],
    /// Present if the store is encrypted.
    pub key: Option<Arc<Key>>,
}
