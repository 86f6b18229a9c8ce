//! The key file's format, and changing it so that a crash or a second writer loses nothing.

use std::fmt::Write;
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::time::SystemTime;

use serde::Deserialize;
use zeroize::Zeroizing;

use crate::key_store::{KeyStore, StoredKey};
use crate::keys::{format_secret, parse_base64, parse_secret, read_private};
use crate::{Error, KeyError, explain, key_entry, text, validate};

/// The key file's format.
const VERSION: u32 = 1;

#[derive(Deserialize)]
struct Versioned {
    version: u32,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct KeyFile {
    #[serde(rename = "version")]
    _version: u32,
    #[serde(default)]
    key: Vec<toml::Spanned<key_entry::Fields>>,
}

impl KeyStore {
    /// Reads a key file.
    pub fn read(path: &Path) -> Result<Self, Error> {
        Self::parse(path, &read_private(path)?)
    }

    /// Reads what `wsmp keys export` prints or, given a `name` for it, a secret alone, in hex or base64.
    pub fn read_export(
        origin: &Path,
        source: impl Read,
        name: Option<&str>,
    ) -> Result<Self, Error> {
        let advice = |error: Error| error.and("a secret on its own must be in hex or base64");
        let text = text::decode(origin, source).map_err(advice)?;
        let refuse = |problem: &str| Err(Error::new(origin, problem));
        let mut store = match (parse_secret(&text).or_else(|| parse_base64(&text)), name) {
            (Some(secret), Some(name)) => Self(vec![StoredKey::new(name.to_owned(), secret, None)]),
            (Some(_), None) => {
                return refuse("a secret on its own needs a name: `wsmp keys import NAME`");
            }
            (None, _) if text.split_whitespace().count() == 1 => {
                return refuse(
                    "a secret on its own must be 32 bytes: 64 hex digits, or 44 characters of base64",
                );
            }
            (None, _) => Self::parse(origin, &text)?,
        };
        if let Some(name) = name {
            validate::check_name(name).map_err(|problem| Error::new(origin, problem))?;
            if store.0.iter().any(|key| key.name != store.0[0].name) {
                return refuse("it holds keys of several names, so it cannot be given one");
            }
            store.0.iter_mut().for_each(|key| key.name = name.to_owned());
        }
        Ok(store)
    }

    fn parse(path: &Path, text: &str) -> Result<Self, Error> {
        // No valid value has a no-break space, so each stands for a space.
        let text = &Zeroizing::new(text.replace(explain::NO_BREAK_SPACES, " "))[..];
        // The parser's own message could quote a secret.
        let invalid = |error: toml::de::Error| {
            let expected = "a key file holds `version = 1`, then a [[key]] with `name` and `secret`, in straight quotes, for each key";
            Error::new(path, expected).at(text, error.span().map(|span| span.start))
        };
        let Versioned { version } = toml::from_str(text).map_err(invalid)?;
        if version != VERSION {
            let problem = format!("it has format {version}, and this wsmp reads format {VERSION}");
            return Err(Error::new(path, problem));
        }
        let mut keys = Vec::new();
        let mut ids = std::collections::HashSet::new();
        for entry in toml::from_str::<KeyFile>(text).map_err(invalid)?.key {
            let start = entry.span().start;
            let at = |(offset, problem): (Option<usize>, KeyError)| {
                Error::new(path, problem).at(text, offset.or(Some(start)))
            };
            let key = key_entry::read(entry.into_inner()).map_err(at)?;
            if !ids.insert(key.id) {
                return Err(at((None, KeyError::Malformed("this key is in the file twice"))));
            }
            keys.push(key);
        }
        if keys.is_empty() { Err(Error::new(path, "it holds no key")) } else { Ok(Self(keys)) }
    }

    /// The file's text, secrets included.
    pub fn to_text(&self) -> Zeroizing<String> {
        let mut text = Zeroizing::new(String::with_capacity(256 * (1 + self.0.len())));
        // Names, hex and times need no escaping, and writing to a string cannot fail.
        let _ =
            writeln!(text, "# Pre-shared keys. Change them with `wsmp keys`.\nversion = {VERSION}");
        for key in &self.0 {
            let _ = writeln!(text, "\n[[key]]\nname = \"{}\"", key.name);
            let _ = match &key.secret {
                Some(secret) => writeln!(text, "secret = \"{}\"", *format_secret(secret)),
                None => writeln!(text, "revoked = \"{}\"", key.fingerprint()),
            };
            if let Some(expires) = key.expires {
                let _ =
                    writeln!(text, "expires = \"{}\"", humantime::format_rfc3339_seconds(expires));
            }
        }
        text
    }

    /// Creates a key file with one fresh key, named `default`.
    pub(crate) fn create(path: &Path) -> Result<(), Error> {
        let mut store = Self(Vec::new());
        store
            .add("default", None, SystemTime::now())
            .map_err(|problem| Error::new(path, problem))?;
        text::create(path, 0o600, &store.to_text())
    }

    /// Reads, changes and rewrites the file, with other writers locked out.
    pub fn update<T>(
        path: &Path,
        change: impl FnOnce(&mut Self) -> Result<T, KeyError>,
    ) -> Result<T, Error> {
        let real = path.canonicalize().map_err(|error| text::unreadable(path, &error))?;
        // The file itself gets replaced, so the lock is on its directory.
        let directory = File::open(real.with_file_name(""))
            .and_then(|directory| directory.lock().map(|()| directory));
        let directory = directory.map_err(|error| Error::writing(path, &error))?;
        let mut store = Self::read(path)?;
        let result = change(&mut store).map_err(|problem| Error::new(path, problem))?;
        text::replace(&real, 0o600, &store.to_text())
            .and_then(|()| directory.sync_all())
            .map_err(|error| Error::writing(path, &error))?;
        Ok(result)
    }
}
