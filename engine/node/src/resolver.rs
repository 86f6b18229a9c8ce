//! Keeping up with what host names stand for, away from the workers.

use std::collections::HashSet;
use std::fmt;
use std::io;
use std::net::SocketAddr;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use wsmp_config::{ServerAddress, ValueError, values};
use wsmp_datapath::{cpus, privileges};

/// The system's resolver does not tell a record's lifetime, so names are looked up this often.
const PERIOD: Duration = Duration::from_secs(2);
/// The most addresses that are used. Beyond that, the lowest are.
const MAX_ADDRESSES: usize = 1024;

/// A list of servers, and what each of its entries stood for when it last resolved.
pub struct Resolver {
    entries: Vec<Entry>,
    /// The socket that has to reach them.
    own: SocketAddr,
}

struct Entry {
    address: ServerAddress,
    records: Vec<SocketAddr>,
    is_failing: bool,
    /// Keeps its records in [`KNOWN`].
    published: Option<Arc<Known>>,
}

/// What a name stood for, to a socket with this address.
type Known = (ServerAddress, SocketAddr, Vec<SocketAddr>);

/// The records that this process's resolvers have now. A new one starts from them, so that a reload
/// loses none while the name servers are down.
static KNOWN: Mutex<Vec<Weak<Known>>> = Mutex::new(Vec::new());

fn known() -> MutexGuard<'static, Vec<Weak<Known>>> {
    let mut known = KNOWN.lock().unwrap_or_else(PoisonError::into_inner);
    known.retain(|entry| entry.strong_count() > 0);
    known
}

/// A thread that follows a list's names until this is dropped.
pub struct Following {
    _stop: Option<mpsc::Sender<()>>,
}

impl Resolver {
    /// It looks nothing up yet, and will leave out the records that `own` cannot send to.
    pub fn new(addresses: Vec<ServerAddress>, own: SocketAddr) -> Self {
        let entry = |address| {
            let is_same = |known: &Arc<Known>| known.0 == address && known.1 == own;
            let published = known().iter().rev().filter_map(Weak::upgrade).find(is_same);
            let records = match address {
                ServerAddress::Numeric(only) => vec![only],
                ServerAddress::Name(..) => {
                    published.iter().flat_map(|known| known.2.clone()).collect()
                }
            };
            Entry { address, records, is_failing: false, published }
        };
        Self { entries: addresses.into_iter().map(entry).collect(), own }
    }

    pub(crate) fn has_names(&self) -> bool {
        self.entries.iter().any(|entry| matches!(entry.address, ServerAddress::Name(..)))
    }

    /// Every address, once, in the order of the list.
    pub fn addresses(&self) -> Vec<SocketAddr> {
        let mut seen = HashSet::new();
        let records = self.entries.iter().flat_map(|entry| &entry.records).copied();
        records.filter(|&record| seen.insert(record)).collect()
    }

    /// Looks every name up, and returns what went wrong. A name that fails keeps its old records, so
    /// an outage of the name servers fails no call.
    pub fn refresh(&mut self) -> Vec<ValueError> {
        let own = self.own;
        self.entries.iter_mut().filter_map(|entry| entry.refresh(own).err()).collect()
    }

    /// Gives `update` the addresses as soon as every name has been tried, and whenever they change.
    pub fn follow(
        mut self,
        mut update: impl FnMut(Vec<SocketAddr>) + Send + 'static,
    ) -> io::Result<Following> {
        let mut told = Some(self.addresses()).filter(|_| self.entries.iter().all(Entry::was_tried));
        told.iter().cloned().for_each(&mut update);
        if !self.has_names() {
            return Ok(Following { _stop: None });
        }
        let (stop, stopped) = mpsc::channel();
        let spare = cpus::spare();
        std::thread::Builder::new().name("wsmp-resolver".to_owned()).spawn(move || {
            let _ = cpus::pin_to(&spare);
            privileges::keep_only(&[]);
            let pause = |told: &Option<_>| if told.is_some() { PERIOD } else { Duration::ZERO };
            while stopped.recv_timeout(pause(&told)) == Err(RecvTimeoutError::Timeout) {
                self.refresh();
                let before = told.replace(self.addresses());
                if before != told {
                    update(self.addresses());
                }
            }
        })?;
        Ok(Following { _stop: Some(stop) })
    }
}

/// The list as it was written, for messages.
impl fmt::Display for Resolver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let texts: Vec<_> = self.entries.iter().map(|entry| entry.address.to_string()).collect();
        f.write_str(&texts.join(" or "))
    }
}

impl Entry {
    fn was_tried(&self) -> bool {
        self.is_failing || !self.records.is_empty()
    }

    fn refresh(&mut self, own: SocketAddr) -> Result<(), ValueError> {
        let name = &self.address;
        let found = name.resolve().and_then(|records| reachable(records, own));
        let was_failing = std::mem::replace(&mut self.is_failing, found.is_err());
        let records = found.inspect_err(|error| {
            if !was_failing {
                tracing::warn!(%name, %error, "cannot resolve a name; trying again");
            }
        })?;
        // Name servers shuffle their answers, which is no change.
        let as_set = |records: &[SocketAddr]| records.iter().copied().collect::<HashSet<_>>();
        if as_set(&records) != as_set(&self.records) {
            tracing::info!(%name, addresses = ?records, "resolved a name");
            let published = self.published.insert(Arc::new((name.clone(), own, records.clone())));
            known().push(Arc::downgrade(published));
            self.records = records;
        }
        Ok(())
    }
}

/// The addresses of `records`, which is not empty, that `own` can send to.
fn reachable(mut records: Vec<SocketAddr>, own: SocketAddr) -> Result<Vec<SocketAddr>, ValueError> {
    let first = records[0];
    records.retain(|&record| values::reachable(own, record).is_ok());
    if records.len() > MAX_ADDRESSES {
        records.sort_unstable();
        records.truncate(MAX_ADDRESSES);
    }
    if records.is_empty() {
        Err(ValueError::OtherFamily { own, other: first })
    } else {
        Ok(records)
    }
}
