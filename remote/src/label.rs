//! The object that says whose replica this is. It is the only one that can be read without the key.

use std::sync::Arc;

use keelfs_catalog::wire::Wire;
use keelfs_wal::crc32c;

use crate::names::LABEL;
use crate::{Created, Error, Objects, Result};

const MAGIC: [u8; 16] = *b"keelfs replica\r\n";
const FORMAT: u32 = 1;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Label {
    pub store_id: [u8; 16],
    /// The store's header, which has its wrapped key.
    pub header: Arc<[u8]>,
}

impl Label {
    pub fn read(objects: &dyn Objects) -> Result<Option<Self>> {
        objects.get(LABEL, None)?.map(|bytes| Self::decode(&bytes)).transpose()
    }

    /// Makes a new replica this store's, unless another store has just done so.
    pub fn create(&self, objects: &dyn Objects) -> Result<()> {
        if objects.create(LABEL, self.encode().into())? == Created::Unsupported {
            self.replace(objects)?;
        }
        match Self::read(objects)? {
            Some(found) => found.require_store(self.store_id),
            None => Err(Error::Unreachable(format!("{LABEL} was written, and is not there"))),
        }
    }

    pub fn replace(&self, objects: &dyn Objects) -> Result<()> {
        objects.put(LABEL, self.encode().into())
    }

    pub fn require_store(&self, store_id: [u8; 16]) -> Result<()> {
        match self.store_id == store_id {
            true => Ok(()),
            false => Err(Error::Refused(
                "it holds another store; name a prefix or a folder that is empty".into(),
            )),
        }
    }

    /// The magic, the format and the CRC keep their places in every format.
    fn encode(&self) -> Vec<u8> {
        let mut bytes = ((MAGIC, FORMAT), (self.store_id, self.header.clone())).to_bytes();
        crc32c(&bytes).put(&mut bytes);
        bytes
    }

    fn decode(bytes: &[u8]) -> Result<Self> {
        let damaged = || Error::damaged(LABEL, "is damaged, or was not written by keelfs");
        let sound =
            bytes.split_last_chunk().filter(|(body, crc)| crc32c(body).to_le_bytes() == **crc);
        let mut body = sound.ok_or_else(damaged)?.0;
        match Wire::take(&mut body) {
            Ok((MAGIC, FORMAT)) => {}
            Ok((MAGIC, found)) => {
                return Err(Error::Refused(format!(
                    "it has format {found}, which needs a newer keelfs than this one"
                )));
            }
            _ => return Err(damaged()),
        }
        let (store_id, header) = Wire::from_bytes(body).map_err(|_| damaged())?;
        Ok(Self { store_id, header })
    }
}

#[test]
fn a_later_format_is_refused_as_newer_and_a_flipped_bit_as_damage() {
    let label = Label { store_id: [1; 16], header: [2; 9].into() };
    let mut bytes = label.encode();
    assert_eq!(Label::decode(&bytes).unwrap(), label);
    bytes[16] = 2;
    assert!(matches!(Label::decode(&bytes), Err(Error::Damaged { .. })));
    bytes.truncate(bytes.len() - 4);
    crc32c(&bytes).put(&mut bytes);
    assert!(Label::decode(&bytes).unwrap_err().to_string().contains("needs a newer keelfs"));
}
