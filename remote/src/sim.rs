//! An object store in memory that delays, fails, repeats and reorders requests, and loses replies.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use fastrand::Rng;
use parking_lot::Mutex;

use crate::history::FENCE;
use crate::names::Kind;
use crate::{Created, Error, Listed, Objects, Requests, Result};

/// A promise that the store breaks, to show that a test would notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lie {
    /// It says that it has taken a fence, and has not.
    DropsFences,
    /// It answers the PUT of a data object, and takes it some time later.
    DataComesLate,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Weather {
    /// How many requests in a hundred go wrong.
    pub trouble_percent: u8,
    /// Whether only writes do.
    pub spares_reads: bool,
    pub ignores_conditions: bool,
    pub lie: Option<Lie>,
}

#[derive(Clone)]
enum Write {
    Put { name: String, bytes: Bytes, only_new: bool },
    Delete(String),
}

#[derive(Clone)]
struct Server {
    objects: BTreeMap<String, Bytes>,
    /// Writes that have been sent, and arrive at some later time.
    on_the_way: Vec<Write>,
    rng: Rng,
    weather: Weather,
    changes: u64,
    requests: Requests,
}

impl Server {
    fn apply(&mut self, write: &Write) -> Created {
        match write {
            Write::Put { name, only_new: true, .. }
                if !self.weather.ignores_conditions && self.objects.contains_key(name) =>
            {
                return Created::Taken;
            }
            Write::Put { name, bytes, .. } => {
                drop(self.objects.insert(name.clone(), bytes.clone()))
            }
            Write::Delete(name) => drop(self.objects.remove(name)),
        }
        self.changes += 1;
        Created::Yes
    }

    /// Lets a late write arrive at times, and says whether the request at hand goes wrong.
    fn begin(&mut self) -> bool {
        if !self.on_the_way.is_empty() && self.rng.u8(..8) == 0 {
            let late = self.on_the_way.swap_remove(self.rng.usize(..self.on_the_way.len()));
            self.apply(&late);
        }
        self.rng.u8(..100) < self.weather.trouble_percent
    }

    fn write(&mut self, write: Write) -> Result<Created> {
        let goes_wrong = self.begin();
        match (&write, self.weather.lie) {
            (Write::Put { bytes, .. }, Some(Lie::DropsFences)) if bytes == FENCE => {
                return Ok(Created::Yes);
            }
            (Write::Put { name, .. }, Some(Lie::DataComesLate))
                if name.starts_with(Kind::Data.folder()) =>
            {
                self.on_the_way.push(write);
                return Ok(Created::Yes);
            }
            _ if !goes_wrong => return Ok(self.apply(&write)),
            _ => {}
        }
        match self.rng.u8(..5) {
            0 => {}
            1 => drop(self.apply(&write)),
            2 => self.on_the_way.push(write),
            // The client has sent it twice, and hears of the first or of the second.
            3 => {
                self.on_the_way.push(write.clone());
                return Ok(self.apply(&write));
            }
            _ => {
                self.apply(&write);
                return Ok(self.apply(&write));
            }
        }
        Err(lost())
    }
}

fn lost() -> Error {
    Error::Unreachable(SimObjects::FAILURE.into())
}

type Hook = Arc<dyn Fn(&str) + Send + Sync>;

/// One client of a simulated store. Its clones are the same client.
#[derive(Clone)]
pub struct SimObjects {
    server: Arc<Mutex<Server>>,
    hook: Arc<Mutex<Option<Hook>>>,
}

impl SimObjects {
    /// What a request that fails says.
    pub const FAILURE: &str = "the simulated request failed";

    pub fn new(seed: u64, weather: Weather) -> Self {
        let (objects, on_the_way, changes, requests) = Default::default();
        Self::of(Server {
            objects,
            on_the_way,
            rng: Rng::with_seed(seed),
            weather,
            changes,
            requests,
        })
    }

    fn of(server: Server) -> Self {
        Self { server: Arc::new(server.into()), hook: Arc::default() }
    }

    /// Another client of the same store.
    pub fn client(&self) -> Self {
        Self { server: self.server.clone(), hook: Arc::default() }
    }

    /// A copy of the store as it is, with the writes that are on their way.
    pub fn fork(&self) -> Self {
        Self::of(self.server.lock().clone())
    }

    /// A copy of just the objects, where nothing goes wrong.
    pub fn still(&self) -> Self {
        let mut server = self.server.lock().clone();
        server.on_the_way.clear();
        (server.weather.trouble_percent, server.weather.lie) = (0, None);
        Self::of(server)
    }

    pub fn set_trouble(&self, percent: u8) {
        self.server.lock().weather.trouble_percent = percent;
    }

    /// Has `hook` called before each request of this client, with its name, and with no lock held.
    pub fn set_hook(&self, hook: impl Fn(&str) + Send + Sync + 'static) {
        *self.hook.lock() = Some(Arc::new(hook));
    }

    pub fn clear_hook(&self) {
        self.hook.lock().take();
    }

    /// How many writes have taken effect.
    pub fn changes(&self) -> u64 {
        self.server.lock().changes
    }

    /// Gives `work` the objects, to look at or to damage.
    pub fn with_objects<T>(&self, work: impl FnOnce(&mut BTreeMap<String, Bytes>) -> T) -> T {
        work(&mut self.server.lock().objects)
    }

    fn request<T>(
        &self,
        name: &str,
        kind: fn(&mut Requests) -> &mut u64,
        serve: impl FnOnce(&mut Server) -> Result<T>,
    ) -> Result<T> {
        let hook = self.hook.lock().clone();
        hook.inspect(|hook| hook(name));
        let mut server = self.server.lock();
        *kind(&mut server.requests) += 1;
        // A hundred in a hundred is an outage, in which nothing arrives.
        if server.weather.trouble_percent >= 100 { Err(lost()) } else { serve(&mut server) }
    }

    fn put_or_create(&self, name: &str, bytes: Bytes, only_new: bool) -> Result<Created> {
        self.request(
            name,
            |it| &mut it.put,
            |server| server.write(Write::Put { name: name.into(), bytes, only_new }),
        )
    }
}

impl Objects for SimObjects {
    fn prepare(&self) -> Result<()> {
        Ok(())
    }

    fn put(&self, name: &str, bytes: Bytes) -> Result<()> {
        self.put_or_create(name, bytes, false).map(drop)
    }

    fn create(&self, name: &str, bytes: Bytes) -> Result<Created> {
        self.put_or_create(name, bytes, true)
    }

    fn get(&self, name: &str, range: Option<Range<u64>>) -> Result<Option<Bytes>> {
        let Range { start, end } = range.unwrap_or(0..u64::MAX);
        let part = |bytes: &Bytes| {
            bytes
                .slice(start.min(bytes.len() as u64) as usize..end.min(bytes.len() as u64) as usize)
        };
        self.request(
            name,
            |it| &mut it.get,
            |server| match server.begin() && !server.weather.spares_reads {
                true => Err(lost()),
                false => Ok(server.objects.get(name).map(part)),
            },
        )
    }

    fn list(&self, folder: &str, limit: usize) -> Result<Vec<Listed>> {
        self.request(
            folder,
            |it| &mut it.list,
            |server| {
                if server.begin() && !server.weather.spares_reads {
                    return Err(lost());
                }
                let below =
                    server.objects.iter().filter(|(name, _)| name.starts_with(folder)).take(limit);
                Ok(below
                    .map(|(name, bytes)| Listed { name: name.clone(), bytes: bytes.len() as u64 })
                    .collect())
            },
        )
    }

    fn delete(&self, names: &[String]) -> Result<()> {
        names.iter().try_for_each(|name| {
            self.request(
                name,
                |it| &mut it.delete,
                |server| server.write(Write::Delete(name.clone())).map(drop),
            )
        })
    }

    fn give_up_at(&self, _: Option<Instant>) {}

    fn requests(&self) -> Requests {
        self.server.lock().requests
    }

    fn random(&self, bytes: &mut [u8]) {
        self.server.lock().rng.fill(bytes);
    }
}
