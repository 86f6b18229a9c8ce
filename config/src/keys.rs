//! Secrets in files. No error from here quotes a file's contents.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use base64::prelude::{BASE64_STANDARD_NO_PAD, BASE64_URL_SAFE_NO_PAD, Engine};
use wsmp_protocol::certificate::SpiffeId;
use wsmp_protocol::{Identity, PublicIdentity, Secret, ServerIdentity};
use zeroize::Zeroizing;

use crate::{Error, ValueError, text};

/// 32 bytes from the operating system's generator.
pub fn random_secret() -> std::io::Result<Secret> {
    let mut bytes = Zeroizing::new([0; 32]);
    getrandom::fill(&mut *bytes)
        .map_err(|error| std::io::Error::other(format!("no random bytes: {error}")))?;
    Ok(Secret::new(*bytes))
}

pub(crate) fn parse_secret(text: &str) -> Option<Secret> {
    let mut bytes = Zeroizing::new([0; 32]);
    hex::decode_to_slice(text.trim(), &mut *bytes).ok().map(|()| Secret::new(*bytes))
}

pub(crate) fn parse_base64(text: &str) -> Option<Secret> {
    let text = text.trim().trim_end_matches('=');
    let bytes =
        BASE64_STANDARD_NO_PAD.decode(text).or_else(|_| BASE64_URL_SAFE_NO_PAD.decode(text));
    Some(Secret::new(Zeroizing::new(bytes.ok()?)[..].try_into().ok()?))
}

pub(crate) fn format_secret(secret: &Secret) -> Zeroizing<String> {
    Zeroizing::new(hex::encode(secret.expose()))
}

/// Parses a SPIFFE id.
pub fn parse_spiffe_id(text: &str) -> Result<SpiffeId, ValueError> {
    text.trim().parse().map_err(|why| ValueError::SpiffeId(text.to_owned(), why))
}

/// Whether `text` is meant as a SPIFFE id. No name or public identity has these characters.
pub fn is_like_spiffe_id(text: &str) -> bool {
    text.contains([':', '/'])
}

/// Parses a SPIFFE id, or what `wsmp identity` prints.
pub fn parse_server_identity(text: &str) -> Result<ServerIdentity, ValueError> {
    if is_like_spiffe_id(text) {
        return parse_spiffe_id(text).map(ServerIdentity::Spiffe);
    }
    let identity = parse_secret(text).and_then(|bytes| PublicIdentity::from_bytes(bytes.expose()));
    identity.map(Into::into).ok_or(ValueError::Identity)
}

pub(crate) fn read_private(path: &Path) -> Result<Zeroizing<String>, Error> {
    let text = text::read(path)?;
    check_private(path).map(|()| text)
}

/// Fails if others than its owner can use the file.
pub(crate) fn check_private(path: &Path) -> Result<(), Error> {
    let file = path.metadata().map_err(|error| Error::new(path, error))?;
    // Root may let a service's group read it, which is how Kubernetes hands a pod its secrets.
    let granted = file.uid() == 0 && !nix::unistd::geteuid().is_root();
    let mode = file.mode() & 0o777;
    if mode & if granted { 0o037 } else { 0o077 } != 0 {
        let problem = format!(
            "others can use this secret file (mode {mode:o}); run: chmod 600 {}",
            path.display()
        );
        return Err(Error::new(path, problem));
    }
    Ok(())
}

/// Creates an identity file with a fresh signing key.
pub fn create_identity(path: &Path) -> Result<(), Error> {
    let mut seed = format_secret(&random_secret().map_err(|error| Error::new(path, error))?);
    seed.push('\n');
    text::create(path, 0o600, &seed)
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
