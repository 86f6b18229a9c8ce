//! The key file and the identity file. No error from here quotes their contents.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use serde::Deserialize;
use wsmp_protocol::{Identity, Key, Keyring, PublicIdentity, Secret};
use zeroize::Zeroizing;

use crate::{Config, Error, text, validate};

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
    key: Vec<toml::Spanned<Entry>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    name: String,
    secret: String,
}

/// 32 bytes from the operating system's generator.
pub fn random_secret() -> std::io::Result<Secret> {
    let mut bytes = Zeroizing::new([0; 32]);
    getrandom::fill(&mut *bytes)
        .map_err(|error| std::io::Error::other(format!("no random bytes: {error}")))?;
    Ok(Secret::new(*bytes))
}

fn parse_secret(text: &str) -> Option<Secret> {
    let mut bytes = Zeroizing::new([0; 32]);
    hex::decode_to_slice(text.trim(), &mut *bytes).ok().map(|()| Secret::new(*bytes))
}

pub(crate) fn parse_public_identity(text: &str) -> Result<PublicIdentity, String> {
    let identity = parse_secret(text).and_then(|bytes| PublicIdentity::from_bytes(bytes.expose()));
    identity
        .ok_or_else(|| "an identity is the 64 hex digits that `wsmp identity` prints".to_owned())
}

fn read_private(path: &Path) -> Result<Zeroizing<String>, Error> {
    let text = text::read(path)?;
    let mode =
        path.metadata().map_err(|error| Error::new(path, error))?.permissions().mode() & 0o777;
    if mode & 0o077 != 0 {
        let problem = format!(
            "others can use this secret file (mode {mode:o}); run: chmod 600 {}",
            path.display()
        );
        return Err(Error::new(path, problem));
    }
    Ok(text)
}

fn create_private(path: &Path, around: impl FnOnce(&str) -> String) -> Result<(), Error> {
    let secret = random_secret().map_err(|error| Error::new(path, error))?;
    text::create(
        path,
        0o600,
        &Zeroizing::new(around(&Zeroizing::new(hex::encode(secret.expose())))),
    )
}

/// Creates a key file with one fresh key, named `default`.
pub(crate) fn create_key_file(path: &Path) -> Result<(), Error> {
    create_private(path, |secret| {
        let note = "# Pre-shared keys. Whoever holds one can call this node and answer its calls.";
        format!(
            "{note}\nversion = {VERSION}\n\n[[key]]\nname = \"default\"\nsecret = \"{secret}\"\n"
        )
    })
}

fn read_key_file(path: &Path) -> Result<Vec<Key>, Error> {
    let text = read_private(path)?;
    // The parser's own message could quote a secret.
    let invalid = |error: toml::de::Error| {
        let expected =
            "a key file holds `version = 1`, then a [[key]] with `name` and `secret` for each key";
        Error::new(path, expected).at(&text, error.span().map(|span| span.start))
    };
    let Versioned { version } = toml::from_str(&text).map_err(invalid)?;
    if version != VERSION {
        return Err(Error::new(
            path,
            format_args!("it has format {version}, and this wsmp reads format {VERSION}"),
        ));
    }
    let mut keys: Vec<Key> = Vec::new();
    for entry in toml::from_str::<KeyFile>(&text).map_err(invalid)?.key {
        let start = entry.span().start;
        let problem = |message: &str| Error::new(path, message).at(&text, Some(start));
        let Entry { name, secret } = entry.into_inner();
        validate::check_name(&name).map_err(|message| problem(&message))?;
        let secret = parse_secret(&Zeroizing::new(secret))
            .ok_or_else(|| problem("`secret` must be 64 hex digits"))?;
        let key = Key::new(&name, &secret);
        if keys.iter().any(|other| other.id() == key.id()) {
            return Err(problem("this key has the same secret as an earlier one"));
        }
        keys.push(key);
    }
    if keys.is_empty() { Err(Error::new(path, "it holds no key")) } else { Ok(keys) }
}

/// Creates an identity file with a fresh signing key.
pub fn create_identity(path: &Path) -> Result<(), Error> {
    create_private(path, |seed| format!("{seed}\n"))
}

/// Reads an identity file.
pub fn read_identity(path: &Path) -> Result<Identity, Error> {
    if !path.exists() {
        return Err(Error::new(path, "there is no such file; `wsmp identity` creates it"));
    }
    let seed = parse_secret(&read_private(path)?);
    seed.map(|seed| Identity::new(&seed))
        .ok_or_else(|| Error::new(path, "an identity file holds 64 hex digits"))
}

impl Config {
    /// Reads the key file, and the identity file if one is set.
    pub fn load_keys(&self) -> Result<Keyring, Error> {
        let identity = self.identity_file.as_deref().map(read_identity).transpose()?;
        let keys = Keyring::new(read_key_file(&self.key_file)?, identity);
        self.check_key_names(&keys).map_err(|problem| Error::new(&self.key_file, problem))?;
        Ok(keys)
    }
}
