//! A replica in S3 or in a folder, through object_store.

use std::error::Error as _;
use std::fs::{self, File, Permissions};
use std::io;
use std::ops::Range;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::StatusCode;
use nix::sys::statvfs::statvfs;
use object_store::local::LocalFileSystem;
use object_store::path::Path as Key;
use object_store::prefix::PrefixStore;
use object_store::{GetOptions, ObjectStore, PutMode, RetryConfig};
use parking_lot::Mutex;
use ring::rand::{SecureRandom, SystemRandom};
use tokio::runtime::Runtime;
use tokio::sync::watch;

use crate::address::Site;
use crate::credentials::{self, Environment};
use crate::http::{Failure, Http, root_cause};
use crate::names::EPOCHS;
use crate::{Address, Created, Error, Listed, ObjectId, Objects, Requests, Result};

/// A folder gives no sign of progress, and no call to one is more than some megabytes.
const DISK_PATIENCE: Duration = Duration::from_secs(120);

/// New data leaves one part in this many of a folder's disk free, up to the size below.
const SPARE_SHARE: u64 = 16;
const MOST_SPARE_BYTES: u64 = 1 << 30;

type Store = Arc<dyn ObjectStore>;
type Answer<T> = object_store::Result<T>;

pub(crate) struct Backend {
    address: Address,
    http: Option<Http>,
    /// Made again after a failure, so that new keys are picked up.
    store: Mutex<Option<Store>>,
    requests: Arc<Mutex<Requests>>,
    deadline: watch::Sender<Option<Instant>>,
    /// Absent only while this is dropped.
    runtime: Option<Runtime>,
}

/// A call to a disk that hangs is not waited for.
impl Drop for Backend {
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

fn failed(error: &(dyn std::error::Error + 'static)) -> Error {
    Error::Unreachable(root_cause(error))
}

fn cause_of<T: std::error::Error + 'static>(error: &object_store::Error) -> Option<&T> {
    std::iter::successors(error.source(), |&it| it.source()).find_map(|it| it.downcast_ref())
}

fn status_of(error: &object_store::Error) -> Option<StatusCode> {
    cause_of::<Failure>(error)?.status
}

fn is_full(error: &object_store::Error) -> bool {
    let is_disk_full = |it: &io::Error| {
        matches!(it.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
    };
    cause_of(error).is_some_and(is_disk_full)
        || cause_of(error).is_some_and(Failure::is_for_lack_of_room)
}

impl Backend {
    pub(crate) fn new(address: Address) -> Result<Self> {
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        let runtime = runtime.worker_threads(1).thread_name("keelfs-remote").enable_all().build();
        let requests = Arc::default();
        let is_plain = address.endpoint().is_some_and(|it| it.starts_with("http:"));
        let http = address.folder().is_none().then(|| Http::new(is_plain, Arc::clone(&requests)));
        Ok(Self {
            http: http.transpose().map_err(|error| failed(&error))?,
            runtime: Some(runtime.map_err(|error| failed(&error))?),
            address,
            store: Mutex::default(),
            requests,
            deadline: watch::Sender::new(None),
        })
    }

    fn open(&self) -> Result<Store> {
        let (name, prefix, http) = match (&self.address.site, &self.http) {
            (Site::Bucket { name, prefix }, Some(http)) => (name, prefix, http),
            _ => {
                let root =
                    Key::from_absolute_path(self.folder()).map_err(|error| failed(&error))?;
                return Ok(Arc::new(PrefixStore::new(
                    LocalFileSystem::new().with_fsync(true),
                    root,
                )));
            }
        };
        let Address { endpoint, region, profile, .. } = &self.address;
        let retry = RetryConfig {
            max_retries: 3,
            retry_timeout: Duration::from_secs(10),
            ..RetryConfig::default()
        };
        let builder = credentials::builder(&Environment::of_process(), profile.as_deref())?;
        let builder =
            builder.with_bucket_name(name).with_retry(retry).with_http_connector(http.clone());
        let builder = endpoint.iter().fold(builder, |builder, it| builder.with_endpoint(it));
        let builder = region.iter().fold(builder, |builder, it| builder.with_region(it));
        let prefix = Key::parse(prefix).map_err(|error| failed(&error))?;
        Ok(Arc::new(PrefixStore::new(builder.build().map_err(|error| failed(&error))?, prefix)))
    }

    fn folder(&self) -> &Path {
        self.address.folder().expect("it is no bucket")
    }

    /// Runs a call until it ends or the deadline has come. S3's requests count themselves.
    fn call<T, F: Future<Output = Answer<T>>>(
        &self,
        kind: fn(&mut Requests) -> Option<&mut u64>,
        call: impl FnOnce(Store) -> F,
    ) -> Result<T> {
        let known = self.store.lock().clone();
        let store = known
            .map_or_else(|| self.open().inspect(|it| *self.store.lock() = Some(it.clone())), Ok)?;
        kind(&mut self.requests.lock())
            .into_iter()
            .for_each(|count| *count += u64::from(self.http.is_none()));
        let mut deadline = self.deadline.subscribe();
        let too_late = async {
            loop {
                let now_set = *deadline.borrow_and_update();
                match now_set {
                    Some(at)
                        if tokio::time::timeout_at(at.into(), deadline.changed())
                            .await
                            .is_err() =>
                    {
                        break;
                    }
                    Some(_) => {}
                    None => drop(deadline.changed().await),
                }
            }
        };
        let answer = self.runtime.as_ref().expect("it is not being dropped").block_on(async {
            tokio::select! {
                biased;
                () = too_late => Err(Error::Unreachable("it did not answer in time".into())),
                () = tokio::time::sleep(DISK_PATIENCE), if self.http.is_none() => {
                    Err(Error::Unreachable("its disk does not answer".into()))
                }
                answer = call(store) => answer.map_err(|error| match is_full(&error) {
                    true => Error::Full(root_cause(&error)),
                    false => failed(&error),
                }),
            }
        });
        answer.inspect_err(|_| *self.store.lock() = None)
    }

    /// The folder of a disk that has been unmounted would take new objects, and lack all the old.
    async fn require_disk(&self, name: &str) -> Answer<()> {
        let Some(root) = self.address.folder().filter(|_| ObjectId::parse(name).is_some()) else {
            return Ok(());
        };
        let claims = root.join(EPOCHS);
        if tokio::task::spawn_blocking(move || claims.is_dir()).await? {
            return Ok(());
        }
        Err(object_store::Error::Generic {
            store: "folder",
            source: "the folder holds no replica; is its disk mounted?".into(),
        })
    }

    async fn write(&self, store: Store, name: &str, bytes: Bytes, mode: PutMode) -> Answer<()> {
        self.require_disk(name).await?;
        store.put_opts(&name.into(), bytes.into(), mode.into()).await?;
        self.require_disk(name).await
    }
}

impl Objects for Backend {
    /// A folder is made private, as a store is.
    fn prepare(&self) -> Result<()> {
        let Some(root) = self.address.folder() else { return Ok(()) };
        let make = || -> io::Result<()> {
            let missing = root.ancestors().take_while(|it| !it.exists()).count();
            fs::create_dir_all(root)?;
            fs::set_permissions(root, Permissions::from_mode(0o700))?;
            root.ancestors().take(missing + 1).try_for_each(|it| File::open(it)?.sync_all())
        };
        make().map_err(|error| failed(&error))
    }

    fn require_room(&self, bytes: u64) -> Result<()> {
        let Some(root) = self.address.folder().map(Path::to_owned) else { return Ok(()) };
        let measure = async |_| Ok(tokio::task::spawn_blocking(move || statvfs(&root).ok()).await?);
        let is_short = self.call(|_| None, measure)?.is_some_and(|disk| {
            let [free, total] =
                [disk.blocks_available(), disk.blocks()].map(|it| it * disk.fragment_size());
            total > 0 && free < bytes + (total / SPARE_SHARE).min(MOST_SPARE_BYTES)
        });
        match is_short {
            true => Err(Error::Full(
                "its disk is full; make room there, or give a shorter --keep".into(),
            )),
            false => Ok(()),
        }
    }

    fn put(&self, name: &str, bytes: Bytes) -> Result<()> {
        self.call(
            |it| Some(&mut it.put),
            |store| self.write(store, name, bytes, PutMode::Overwrite),
        )
    }

    fn create(&self, name: &str, bytes: Bytes) -> Result<Created> {
        // A filesystem that has no hard links says EPERM.
        let lacks_links = |error: &io::Error| {
            error.raw_os_error() == Some(1) || error.kind() == io::ErrorKind::Unsupported
        };
        self.call(
            |it| Some(&mut it.put),
            async |store| match self.write(store, name, bytes, PutMode::Create).await {
                Err(object_store::Error::AlreadyExists { .. }) => Ok(Created::Taken),
                Err(error)
                    if status_of(&error) == Some(StatusCode::NOT_IMPLEMENTED)
                        || cause_of(&error).is_some_and(lacks_links) =>
                {
                    Ok(Created::Unsupported)
                }
                written => written.map(|()| Created::Yes),
            },
        )
    }

    fn get(&self, name: &str, range: Option<Range<u64>>) -> Result<Option<Bytes>> {
        let start = range.as_ref().map_or(0, |range| range.start);
        let starts_past_end = |error: &object_store::Error| match self.address.folder() {
            Some(root) => fs::metadata(root.join(name)).is_ok_and(|file| file.len() <= start),
            None => status_of(error) == Some(StatusCode::RANGE_NOT_SATISFIABLE),
        };
        let options = GetOptions { range: range.map(Into::into), ..GetOptions::default() };
        self.call(
            |it| Some(&mut it.get),
            async |store| match store.get_opts(&name.into(), options).await {
                Err(object_store::Error::NotFound { .. }) => {
                    self.require_disk(name).await.map(|()| None)
                }
                Err(error) if starts_past_end(&error) => Ok(Some(Bytes::new())),
                found => found?.bytes().await.map(Some),
            },
        )
    }

    fn list(&self, folder: &str, limit: usize) -> Result<Vec<Listed>> {
        // S3 lists in order, and a folder does not.
        let wanted = if self.http.is_some() || folder.is_empty() { limit } else { usize::MAX };
        let mut listed: Vec<_> = self.call(
            |it| Some(&mut it.list),
            |store| {
                let found = store.list(Some(&folder.into())).take(wanted);
                found.map_ok(|it| Listed { name: it.location.into(), bytes: it.size }).try_collect()
            },
        )?;
        listed.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        listed.truncate(limit);
        Ok(listed)
    }

    fn delete(&self, names: &[String]) -> Result<()> {
        let keys = Vec::from_iter(names.iter().map(|name| Ok(Key::from(&**name))));
        self.call(
            |it| Some(&mut it.delete),
            |store| {
                let results =
                    store.delete_stream(stream::iter(keys).boxed()).map(|result| match result {
                        Err(object_store::Error::NotFound { .. }) => Ok(()),
                        result => result.map(drop),
                    });
                results.try_collect()
            },
        )
    }

    fn give_up_at(&self, deadline: Option<Instant>) {
        self.deadline.send_replace(deadline);
    }

    fn requests(&self) -> Requests {
        *self.requests.lock()
    }

    fn random(&self, bytes: &mut [u8]) {
        SystemRandom::new().fill(bytes).expect("the system's random number generator failed");
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Epoch;
    use crate::names::{Kind, claim_name};

    #[test]
    fn a_folder_keeps_the_contract_of_an_object_store() {
        let scratch = tempfile::tempdir().unwrap();
        let root = scratch.path().join("my disk/100%#1/é");
        let url = format!("file://{}", root.to_str().unwrap().replace('%', "%25"));
        let objects = Address::parse(&url).unwrap().connect().unwrap();
        assert_eq!(
            (objects.get("store", None).unwrap(), objects.list("", 2).unwrap()),
            (None, vec![])
        );
        objects.prepare().unwrap();
        assert_eq!(root.metadata().unwrap().permissions().mode() & 0o777, 0o700);

        let claims = [1, 3, 2].map(claim_name);
        for created in [Created::Yes, Created::Taken] {
            assert!(
                claims.iter().all(|name| objects.create(name, "claim".into()).unwrap() == created)
            );
        }
        assert_eq!(objects.list(EPOCHS, 1).unwrap(), [Listed { name: claim_name(3), bytes: 5 }]);
        let part = |range| objects.get(&claims[0], Some(range)).unwrap().unwrap();
        assert_eq!([part(1..3), part(3..9), part(5..9)], ["la", "im", ""]);
        objects.delete(&[claims[1].clone(), "absent".into()]).unwrap();
        assert_eq!(objects.list(EPOCHS, 9).unwrap().len(), 2);

        let data = Kind::Data.object(Epoch::new(1, 0), 0).to_string();
        assert_eq!(objects.get(&data, None).unwrap(), None);
        fs::rename(&root, scratch.path().join("unmounted")).unwrap();
        assert!(
            objects.get(&data, None).is_err()
                && objects.put(&data, "x".into()).is_err()
                && !root.exists()
        );

        objects.give_up_at(Some(Instant::now() - Duration::from_secs(1)));
        assert!(objects.list("", 1).is_err());
    }
}
