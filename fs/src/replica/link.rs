//! The way from one store to its replica.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use keelfs_blobs::Codec;
use keelfs_catalog::{Blob, BlobId};
use keelfs_remote::{
    Address, Error, Haul, Index, Label, Objects, Replica, Result, Sizes, Spot, Standing,
};
use keelfs_wal::Identity;

use super::Tie;
use crate::error::{StoreError, cause};
use crate::folder::{Features, Header};
use crate::options::Options;
use crate::text::escape;

#[derive(Clone)]
pub(crate) struct Link {
    pub(crate) address: Address,
    pub(crate) replica: Replica,
    /// How long past states are to stay there.
    pub(crate) keep_seconds: u64,
    label: Label,
}

pub(crate) fn failed<E: Into<Error>>(address: &Address) -> impl Fn(E) -> StoreError {
    move |error| match error.into() {
        Error::Local(why) => StoreError::Local { why },
        error => StoreError::Replica {
            url: escape(address.to_string().as_bytes()),
            why: error.to_string(),
            is_damaged: matches!(error, Error::Damaged { .. }),
        },
    }
}

/// Completes `address` from the environment. It sends no request.
pub(crate) fn connect(
    address: &Address,
    options: &Options,
) -> Result<(Address, Arc<dyn Objects>), StoreError> {
    if let Some((objects, _)) = &options.objects {
        return Ok((address.clone(), objects.clone()));
    }
    let updated = address.clone().updated().map_err(failed(address))?;
    updated.connect().map(|objects| (updated, objects)).map_err(failed(address))
}

impl Link {
    /// For someone who has no store. Also returns what the replica keeps of the header, and the key in that.
    pub(crate) fn open(
        address: &Address,
        options: &Options,
    ) -> Result<(Self, Header, Identity), StoreError> {
        let (address, objects) = connect(address, options)?;
        let label = Label::read(&*objects).map_err(failed(&address))?;
        let label = label.ok_or("there is no replica there").map_err(failed(&address))?;
        let url = escape(address.to_string().as_bytes());
        let header = Header::of_label(&label, &url)?;
        let identity = header.unlock(options.key.as_ref(), &url)?;
        Ok((Self::new((address, objects), (&header, &identity), options), header, identity))
    }

    pub(crate) fn new(
        (address, objects): (Address, Arc<dyn Objects>),
        (header, identity): (&Header, &Identity),
        options: &Options,
    ) -> Self {
        let sizes = options.objects.as_ref().map_or(Sizes::within(options.memory_bytes), |it| it.1);
        let replica = Replica::new(objects, identity.clone(), sizes, &Features::known().to_vec());
        Self {
            address,
            replica,
            keep_seconds: Options::DEFAULT_KEEP_SECONDS,
            label: header.label(),
        }
    }

    /// Finds the replica to be this store's, or with `is_new` the place to be empty. This only reads.
    pub(crate) fn look(&self, tie: &Tie, is_new: bool) -> Result<Standing> {
        let has_label = match Label::read(self.replica.objects()) {
            Ok(Some(label)) => label.require_store(self.label.store_id).map(|()| true)?,
            Ok(None) if is_new => {
                Standing::require_vacant(self.replica.objects()).map(|()| false)?
            }
            Ok(None) => false,
            Err(Error::Damaged { .. }) if !is_new => false,
            Err(error) => return Err(error),
        };
        let standing = self.replica.standing()?;
        if !is_new && !has_label && standing.number == 0 {
            return Err(Error::Unreachable(
                "there is nothing there; is its disk mounted? To start it afresh, mount once with --replica off".into(),
            ));
        }
        tie.require_own(&standing).map(|()| standing)
    }

    /// Makes a place that [`Link::look`] has found empty, or this store's, a replica of this store.
    pub(super) fn found(&self) -> Result<()> {
        self.replica.objects().prepare()?;
        self.label.create(self.replica.objects())
    }

    /// Writes the label again if it is lost, or has another key. Only the owner may.
    pub(crate) fn renew_label(&self) -> Result<()> {
        match Label::read(self.replica.objects()) {
            Ok(Some(label)) if label == self.label => Ok(()),
            Ok(_) | Err(Error::Damaged { .. }) => self.label.replace(self.replica.objects()),
            Err(error) => Err(error),
        }
    }

    /// Whoever may own it.
    pub(super) fn require_there(&self) -> Result<()> {
        match self.look(&Tie::default(), false) {
            Ok(_) | Err(Error::ShutOut(_)) => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// Where the replica has each blob.
    pub(crate) fn index(&self) -> Result<Index> {
        self.require_there().and_then(|()| self.replica.index())
    }

    /// Gives `take` the copy of each blob that is sound where `spots` have it. It need not be compressed
    /// as the disk's is.
    pub(crate) fn fetch(
        &self,
        codec: &Codec,
        spots: impl IntoIterator<Item = Spot>,
        mut take: impl FnMut(BlobId, &Blob, Bytes) -> io::Result<()>,
    ) -> Result<()> {
        for haul in Haul::plan(spots) {
            for ((id, blob), stored) in haul.blobs().zip(self.replica.fetch(&haul)?) {
                if codec.is_sound(id, &blob, &stored) {
                    let taken = take(id, &blob, stored);
                    taken.map_err(|error| {
                        Error::Local(format!("cannot write a data file: {}", cause(&error)))
                    })?;
                }
            }
        }
        Ok(())
    }
}
