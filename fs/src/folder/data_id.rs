//! The file `data/id`. It tells the store's own `data` from another's or from a bare folder, and a
//! repair makes a lost header again from it.
//!
//! In a store with features it does not start with the store's id. A keelfs that reads only
//! format 1 then cannot infer a header, and so cannot "repair" the records that it does not know.

use std::io;

use keelfs_catalog::wire::Wire;
use keelfs_wal::{Disk, crc32c};

use super::features::Features;
use super::{DATA_ID, read_block, replace_file};

const MAGIC: [u8; 16] = *b"keelfs features\n";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct DataId {
    pub(crate) store_id: [u8; 16],
    pub(crate) features: Features,
}

impl DataId {
    /// Absent if the file is malformed.
    pub(crate) fn read(disk: &dyn Disk) -> io::Result<Option<Self>> {
        Ok(Self::decode(&read_block(disk, DATA_ID)?))
    }

    pub(crate) fn replace_on(&self, disk: &dyn Disk) -> io::Result<()> {
        replace_file(disk, DATA_ID, &self.encode())
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        if self.features.is_empty() {
            return self.store_id.to_vec();
        }
        let mut bytes = (MAGIC, self.store_id).to_bytes();
        self.features.put(&mut bytes);
        crc32c(&bytes).put(&mut bytes);
        bytes
    }

    fn decode(block: &[u8]) -> Option<Self> {
        let Some(mut rest) = block.strip_prefix(&MAGIC) else {
            return Some(Self { store_id: *block.first_chunk()?, features: Features::default() });
        };
        let (store_id, features) = Wire::take(&mut rest).ok()?;
        Some(Self { store_id, features }).filter(|found| block.starts_with(&found.encode()))
    }
}
