//! The header: one block that says what the store is, and wraps its key.
//!
//! The block stands twice in one file. Rot in one copy then costs nothing, and one rename replaces
//! both, so that a change of key leaves no copy that the old key opens.

use std::io;
use std::sync::Arc;

use keelfs_catalog::wire::{Malformed, Wire};
use keelfs_catalog::wire_struct;
use keelfs_remote::Label;
use keelfs_wal::{BLOCK_BYTES, Cipher, Disk, Identity, Key, TAG_BYTES, crc32c};

use super::features::Features;
use super::small_file::{read_nth_block, replace_file};
use super::{DataId, HEADER, Site};
use crate::error::StoreError;
use crate::options::Geometry;

const MAGIC: [u8; 8] = *b"keelfs\r\n";
/// A store without features has the first format, and one with any has the second.
const PLAIN_FORMAT: u32 = 1;
const FEATURES_FORMAT: u32 = 2;
/// The magic, the format and the CRC keep their places in every format.
const CRC_AT: usize = BLOCK_BYTES - 4;
const COPIES: usize = 2;

/// The random key of the store, encrypted with the user's.
#[derive(Clone)]
struct WrappedKey {
    salt: [u8; 32],
    sealed: [u8; 32],
    tag: [u8; TAG_BYTES],
}

wire_struct!(WrappedKey { salt, sealed, tag });

#[derive(Clone)]
pub(crate) struct Header {
    store_id: [u8; 16],
    pub(crate) segment_bytes: u64,
    wrapped: Option<WrappedKey>,
    pub(crate) features: Features,
}

/// Each salt wraps one key once, so a fixed nonce is safe.
const NONCE: [u8; 12] = [0; 12];

fn wrapper(user_key: &[u8; 32], salt: &[u8; 32]) -> Cipher {
    Key::new(user_key).derive("store key", salt)
}

impl Header {
    pub(super) fn generate(
        disk: &dyn Disk,
        geometry: Geometry,
        user_key: Option<&[u8; 32]>,
    ) -> (Self, Identity) {
        let (mut store_id, mut store_key) = ([0; 16], [0; 32]);
        disk.random(&mut store_id);
        disk.random(&mut store_key);
        let (segment_bytes, features) = (geometry.segment_bytes, Features::default());
        let mut header = Self { store_id, segment_bytes, wrapped: None, features };
        if let Some(user_key) = user_key {
            header.wrap(disk, store_key, user_key);
        }
        (header, Identity { store_id, key: user_key.map(|_| Arc::new(Key::new(&store_key))) })
    }

    pub(crate) fn wrap(&mut self, disk: &dyn Disk, store_key: [u8; 32], user_key: &[u8; 32]) {
        let (mut salt, mut sealed) = ([0; 32], store_key);
        disk.random(&mut salt);
        let tag = wrapper(user_key, &salt).seal(NONCE, &self.store_id, &mut sealed);
        self.wrapped = Some(WrappedKey { salt, sealed, tag });
    }

    /// The store's own key, if it has one.
    pub(crate) fn unwrap_key(
        &self,
        user_key: Option<&[u8; 32]>,
        store: &str,
    ) -> Result<Option<[u8; 32]>, StoreError> {
        let store = store.to_owned();
        match (&self.wrapped, user_key) {
            (None, None) => Ok(None),
            (None, Some(_)) => Err(StoreError::NotEncrypted { store }),
            (Some(_), None) => Err(StoreError::MissingKey { store }),
            (Some(WrappedKey { salt, sealed, tag }), Some(user_key)) => {
                let mut key = *sealed;
                let fits = wrapper(user_key, salt).open(NONCE, &self.store_id, &mut key, tag);
                if fits { Ok(Some(key)) } else { Err(StoreError::WrongKey { store }) }
            }
        }
    }

    pub(crate) fn unlock(
        &self,
        user_key: Option<&[u8; 32]>,
        store: &str,
    ) -> Result<Identity, StoreError> {
        let key = self.unwrap_key(user_key, store)?.map(|key| Arc::new(Key::new(&key)));
        Ok(Identity { store_id: self.store_id, key })
    }

    /// The header of a store that is not encrypted, from what its other files show.
    pub(crate) fn plain(DataId { store_id, features }: DataId, segment_bytes: u64) -> Option<Self> {
        Some(Self { store_id, segment_bytes, wrapped: None, features }).filter(Self::is_sane)
    }

    pub(crate) fn data_id(&self) -> DataId {
        DataId { store_id: self.store_id, features: self.features.clone() }
    }

    /// What a replica keeps of it. The features go with each shipment instead.
    pub(crate) fn label(&self) -> Label {
        let header = Self { features: Features::default(), ..self.clone() }.encode().into();
        Label { store_id: self.store_id, header }
    }

    pub(crate) fn of_label(label: &Label, store: &str) -> Result<Self, StoreError> {
        Self::decode(&label.header, store, true)
    }

    /// The first intact copy. `among_folders` is as for [`Header::decode`].
    pub(crate) fn read(site: &Site, among_folders: bool) -> Result<Self, StoreError> {
        let copy = |index| {
            let block = read_nth_block(&*site.disk, HEADER, index)
                .map_err(site.failed("read the header"))?;
            Self::decode(&block, &site.label, among_folders)
        };
        match copy(0) {
            Err(first @ (StoreError::Damaged { .. } | StoreError::Io { .. })) => {
                copy(1).map_err(|second| match second {
                    StoreError::NewerFormat { .. } | StoreError::NewerFeatures { .. } => second,
                    _ => first,
                })
            }
            decided => decided,
        }
    }

    /// Whether every copy on the disk is this header.
    pub(crate) fn is_intact_on(&self, disk: &dyn Disk) -> bool {
        (0..COPIES).all(|index| {
            read_nth_block(disk, HEADER, index).is_ok_and(|block| block == self.encode())
        })
    }

    /// Puts this in place of the store's header, atomically and durably.
    pub(crate) fn replace_on(&self, disk: &dyn Disk) -> io::Result<()> {
        replace_file(disk, HEADER, &self.encode_file())
    }

    pub(super) fn encode_file(&self) -> Vec<u8> {
        self.encode().repeat(COPIES)
    }

    fn is_sane(&self) -> bool {
        self.segment_bytes.is_power_of_two() && (1 << 14..=1 << 30).contains(&self.segment_bytes)
    }

    fn encode(&self) -> Vec<u8> {
        let format = if self.features.is_empty() { PLAIN_FORMAT } else { FEATURES_FORMAT };
        let mut block = (MAGIC, format).to_bytes();
        (self.store_id, self.segment_bytes).put(&mut block);
        self.wrapped.put(&mut block);
        if format == FEATURES_FORMAT {
            self.features.put(&mut block);
        }
        block.resize(CRC_AT, 0);
        crc32c(&block).put(&mut block);
        block
    }

    /// `among_folders` says that the store's other parts are there, so that a wrong magic is rot.
    fn decode(block: &[u8], store: &str, among_folders: bool) -> Result<Self, StoreError> {
        let store = store.to_owned();
        if !block.starts_with(&MAGIC) && !among_folders {
            return Err(StoreError::NotAStore { store, why: "it holds other files" });
        }
        let damaged = |store| StoreError::Damaged { store, why: "the header is damaged".into() };
        let sound =
            block.split_at_checked(CRC_AT).filter(|(body, crc)| *crc == crc32c(body).to_bytes());
        let Some((mut body, _)) = sound else { return Err(damaged(store)) };
        let format = match Wire::take(&mut body) {
            Ok((MAGIC, format @ (PLAIN_FORMAT | FEATURES_FORMAT))) => format,
            Ok((MAGIC, found)) if found > FEATURES_FORMAT => {
                return Err(StoreError::NewerFormat { store, found });
            }
            _ => return Err(damaged(store)),
        };
        let Ok(header) = Self::take_fields(&mut body, format) else { return Err(damaged(store)) };
        header.features.require_known(&store)?;
        Some(header).filter(Self::is_sane).ok_or_else(|| damaged(store))
    }

    fn take_fields(body: &mut &[u8], format: u32) -> Result<Self, Malformed> {
        let ((store_id, segment_bytes), wrapped) = Wire::take(body)?;
        let features = (format == FEATURES_FORMAT).then(|| Wire::take(body)).transpose()?;
        Ok(Self { store_id, segment_bytes, wrapped, features: features.unwrap_or_default() })
    }
}
