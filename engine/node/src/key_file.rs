//! Keeping servers and clients up with their key file, the expiry of its keys, and their certificate.

use std::fmt;
use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use slab::Slab;
use wsmp_config::Secrets;
use wsmp_config::{KeyStore, Stamp};
use wsmp_datapath::cpus;

/// The file is looked at this often.
const PERIOD: Duration = Duration::from_secs(1);

type Update = Box<dyn FnMut(&Secrets) + Send>;

/// One thread serves all that follow it, for as long as there are any.
pub(crate) struct KeyFile {
    path: PathBuf,
    state: Mutex<State>,
}

struct State {
    /// What was last read whole. A file that has gone, or has a mistake, leaves it as it is.
    secrets: Secrets,
    /// `None` until the first look.
    stamp: Option<Option<Stamp>>,
    next_expiry: Option<SystemTime>,
    /// It grows with each change in the valid keys.
    version: u64,
    /// Each with the version that it has.
    followers: Slab<(u64, Update)>,
    /// The process that the thread runs in, which a forked child is not.
    thread_in: Option<u32>,
}

/// Dropping it ends the updates.
pub(crate) struct FollowingKeys(Arc<KeyFile>, usize);

impl KeyFile {
    pub fn new(path: PathBuf, secrets: Secrets) -> Self {
        let state = State {
            next_expiry: secrets.store.next_expiry(SystemTime::now()),
            secrets,
            stamp: None,
            version: 0,
            followers: Slab::new(),
            thread_in: None,
        };
        // The program may change its directory later.
        Self { path: std::path::absolute(&path).unwrap_or(path), state: Mutex::new(state) }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Gives `take` the keys as they are now, and returns their version.
    pub fn read(&self, take: impl FnOnce(&Secrets)) -> u64 {
        let mut state = self.state();
        self.look(&mut state);
        take(&state.secrets);
        state.version
    }

    /// Gives `update` the keys whenever they have changed since `version`. It must not block.
    pub fn follow(self: &Arc<Self>, version: u64, update: Update) -> io::Result<FollowingKeys> {
        let mut state = self.state();
        if state.thread_in != Some(std::process::id()) {
            let file = self.clone();
            let spare = cpus::spare();
            std::thread::Builder::new().name("wsmp-keys".to_owned()).spawn(move || {
                // It keeps the program's capabilities, which reading the file may take.
                let _ = cpus::pin_to(&spare);
                while let Some(pause) = file.update_followers() {
                    std::thread::sleep(pause);
                }
            })?;
            state.thread_in = Some(std::process::id());
        }
        Ok(FollowingKeys(self.clone(), state.followers.insert((version, update))))
    }

    /// Returns the time until the next look, unless nobody follows any more.
    fn update_followers(&self) -> Option<Duration> {
        let state = &mut *self.state();
        if state.followers.is_empty() {
            state.thread_in = None;
            return None;
        }
        self.look(state);
        for (_, (version, update)) in &mut state.followers {
            if std::mem::replace(version, state.version) != state.version {
                update(&state.secrets);
            }
        }
        let until =
            |expiry: SystemTime| expiry.duration_since(SystemTime::now()).unwrap_or_default();
        Some(state.next_expiry.map_or(PERIOD, until).min(PERIOD))
    }

    fn look(&self, state: &mut State) {
        let now = SystemTime::now();
        let mut has_changed = state.next_expiry.is_some_and(|expiry| expiry <= now);
        has_changed |= state.secrets.refresh_certificate();
        let stamp = Stamp::of(&self.path);
        if state.stamp.replace(stamp) != Some(stamp) {
            match KeyStore::read(&self.path) {
                Ok(store) => {
                    store.log_changes(&state.secrets.store);
                    state.secrets.store = store;
                    has_changed = true;
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot read the key file again; its earlier keys stay in use")
                }
            }
        }
        if has_changed {
            state.version += 1;
            state.next_expiry = state.secrets.store.next_expiry(now);
        }
    }
}

impl fmt::Debug for KeyFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("KeyFile").field(&self.path).finish()
    }
}

impl Drop for FollowingKeys {
    fn drop(&mut self) {
        let follower = self.0.state().followers.remove(self.1);
        drop(follower);
    }
}
