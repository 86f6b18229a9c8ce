//! A node's pre-shared keys, and what an operator can do to them.
//!
//! Several versions may share a name. All valid ones are accepted, and the first is called with.

use std::time::{Duration, SystemTime};

use wsmp_protocol::{Identity, Key, Keyring, Secret};

use crate::{KeyError, keys, validate};

/// Times in the file have four-digit years.
const MAX_LIFETIME: Duration = Duration::from_secs(100 * 366 * 86_400);

/// One version of a key.
#[derive(Clone)]
pub struct StoredKey {
    /// This node's name for it.
    pub name: String,
    /// When it stops being accepted.
    pub expires: Option<SystemTime>,
    pub(crate) id: [u8; 8],
    /// A revoked key keeps only its name and id: settings may still name it, and it cannot be
    /// imported again by accident.
    pub(crate) secret: Option<Secret>,
}

impl StoredKey {
    pub(crate) fn new(name: String, secret: Secret, expires: Option<SystemTime>) -> Self {
        Self { id: Key::new(&name, &secret).id(), name, secret: Some(secret), expires }
    }

    /// It is the same on every node, and safe to show.
    pub fn fingerprint(&self) -> String {
        hex::encode(self.id)
    }

    fn is_called(&self, which: &str) -> bool {
        self.name == which || self.fingerprint().eq_ignore_ascii_case(which)
    }

    fn is_valid(&self, now: SystemTime) -> bool {
        self.secret.is_some() && self.expires.is_none_or(|expires| now < expires)
    }
}

/// The contents of a key file, in order.
#[derive(Clone)]
pub struct KeyStore(pub(crate) Vec<StoredKey>);

impl KeyStore {
    /// Each key with its state: `active`, `next`, `retiring`, `expired` or `revoked`.
    pub fn list(&self, now: SystemTime) -> impl Iterator<Item = (&StoredKey, &'static str)> {
        let mut names = std::collections::HashSet::new();
        self.0.iter().map(move |key| match key {
            StoredKey { secret: None, .. } => (key, "revoked"),
            _ if !key.is_valid(now) => (key, "expired"),
            _ if names.insert(&key.name) => (key, "active"),
            StoredKey { expires: None, .. } => (key, "next"),
            _ => (key, "retiring"),
        })
    }

    /// Logs each key whose state or expiry is not what it was in `earlier`.
    pub fn log_changes(&self, earlier: &Self) {
        let now = SystemTime::now();
        for (key, state) in self.list(now) {
            let before = earlier.list(now).find(|old| old.0.id == key.id && old.0.name == key.name);
            if before.is_some_and(|(old, was)| (was, old.expires) == (state, key.expires)) {
                continue;
            }
            let was = before.map(|(_, was)| was);
            let expires =
                key.expires.map(|time| humantime::format_rfc3339_seconds(time).to_string());
            let what = if was.is_some() { "a key has changed" } else { "a key was added" };
            tracing::info!(
                name = key.name,
                fingerprint = key.fingerprint(),
                state,
                was,
                expires,
                "{what}"
            );
        }
        for old in earlier.0.iter().filter(|old| self.0.iter().all(|key| key.id != old.id)) {
            tracing::info!(name = old.name, fingerprint = old.fingerprint(), "a key was removed");
        }
    }

    /// The keys that are valid now. Calls that name no key use the first name in the file, or fail.
    pub fn keyring(&self, identity: Option<Identity>) -> Keyring {
        let now = SystemTime::now();
        let valid = self.0.iter().filter(|key| key.is_valid(now));
        let keys = valid.filter_map(|key| Some(Key::new(&key.name, key.secret.as_ref()?)));
        Keyring::new(keys, identity).with_default_name(self.first_name())
    }

    /// When the next valid key expires.
    pub fn next_expiry(&self, now: SystemTime) -> Option<SystemTime> {
        self.0.iter().filter(|key| key.is_valid(now)).filter_map(|key| key.expires).min()
    }

    /// Whether any key, valid or not, has this name or fingerprint.
    pub fn has(&self, which: &str) -> bool {
        self.0.iter().any(|key| key.is_called(which))
    }

    pub(crate) fn knows(&self, name: &str) -> bool {
        self.0.iter().any(|key| key.name == name)
    }

    /// The places of the valid versions of `name`, of which there is at least one.
    fn versions(&self, name: &str, now: SystemTime) -> Result<Vec<usize>, KeyError> {
        let places: Vec<_> = (0..self.0.len())
            .filter(|&at| self.0[at].name == name && self.0[at].is_valid(now))
            .collect();
        if places.is_empty() { Err(KeyError::NoneValid(name.to_owned())) } else { Ok(places) }
    }

    fn generate(&mut self, name: &str, expires: Option<SystemTime>) -> Result<String, KeyError> {
        let key = StoredKey::new(name.to_owned(), keys::random_secret()?, expires);
        let fingerprint = key.fingerprint();
        self.insert(key);
        Ok(fingerprint)
    }

    /// A name's versions stay together, so the node's first key remains its first.
    fn insert(&mut self, key: StoredKey) {
        let last = self.0.iter().rposition(|other| other.name == key.name);
        self.0.insert(last.map_or(self.0.len(), |last| last + 1), key);
    }

    /// Adds a fresh key, and returns its fingerprint.
    pub fn add(
        &mut self,
        name: &str,
        lifetime: Option<Duration>,
        now: SystemTime,
    ) -> Result<String, KeyError> {
        validate::check_name(name)?;
        if self.versions(name, now).is_ok() {
            return Err(KeyError::Exists(name.to_owned()));
        }
        self.generate(name, lifetime.map(|lifetime| now + lifetime.min(MAX_LIFETIME)))
    }

    fn next_version(&self, name: &str, now: SystemTime) -> Result<Option<usize>, KeyError> {
        Ok(self.versions(name, now)?.into_iter().skip(1).rfind(|&at| self.0[at].expires.is_none()))
    }

    /// Adds a fresh version that is accepted and not yet called with. Returns its fingerprint.
    pub fn begin_rotation(&mut self, name: &str, now: SystemTime) -> Result<String, KeyError> {
        match self.next_version(name, now)? {
            Some(_) => Err(KeyError::Rotating(name.to_owned())),
            None => self.generate(name, None),
        }
    }

    /// Makes the next version the one called with, and has the others expire after `overlap`.
    pub fn finish_rotation(
        &mut self,
        name: &str,
        overlap: Duration,
        now: SystemTime,
    ) -> Result<String, KeyError> {
        let none = || KeyError::NotRotating(name.to_owned());
        let next = self.next_version(name, now)?.ok_or_else(none)?;
        let versions = self.versions(name, now)?;
        let end = now + overlap.min(MAX_LIFETIME);
        for &old in versions.iter().filter(|&&at| at != next) {
            self.0[old].expires = Some(self.0[old].expires.map_or(end, |expires| expires.min(end)));
        }
        self.0[versions[0]..=next].rotate_right(1);
        Ok(self.0[versions[0]].fingerprint())
    }

    /// The first key's name, whether or not it is still valid.
    pub fn first_name(&self) -> Option<&str> {
        self.0.first().map(|key| key.name.as_str())
    }

    /// Erases the secrets of every version of a name, or of the key with a fingerprint. Returns how many.
    pub fn revoke(&mut self, which: &str) -> Result<usize, KeyError> {
        let named = self.0.iter_mut().filter(|key| key.is_called(which));
        match named.map(|key| (key.secret, key.expires) = (None, None)).count() {
            0 => Err(KeyError::Unknown(which.to_owned())),
            count => Ok(count),
        }
    }

    /// The valid versions of one name.
    pub fn export(&self, name: &str, now: SystemTime) -> Result<Self, KeyError> {
        Ok(Self(self.versions(name, now)?.into_iter().map(|at| self.0[at].clone()).collect()))
    }

    /// Adds the valid keys of `other` that are not here yet, behind any of the same name. Returns how many.
    pub fn import(&mut self, other: Self, now: SystemTime) -> Result<usize, KeyError> {
        let before = self.0.len();
        let valid = other.0.into_iter().filter(|key| key.is_valid(now)).collect::<Vec<_>>();
        if valid.is_empty() {
            return Err(KeyError::NothingToImport);
        }
        for key in valid {
            match self.0.iter().find(|known| known.id == key.id) {
                None => self.insert(key),
                Some(known) if known.secret.is_none() => {
                    return Err(KeyError::Revoked(key.fingerprint()));
                }
                Some(known) if known.name != key.name => {
                    return Err(KeyError::OtherName {
                        fingerprint: key.fingerprint(),
                        name: known.name.clone(),
                    });
                }
                Some(_) => {}
            }
        }
        Ok(self.0.len() - before)
    }
}
