//! A new node's directory.

use std::path::{Path, PathBuf};

use crate::{Config, Error, KeyStore, text};

pub(crate) const TEMPLATE: &str = include_str!("template.toml");

/// Writes `wsmp.toml` and a fresh key into `directory`, and returns the former's path. If either
/// file exists, it changes nothing.
pub fn init(directory: &Path) -> Result<PathBuf, Error> {
    std::fs::create_dir_all(directory).map_err(|error| {
        Error::new(directory, format_args!("cannot create this directory: {error}"))
    })?;
    let path = directory.join("wsmp.toml");
    text::create(&path, 0o644, TEMPLATE)?;
    KeyStore::create(&directory.join(Config::default().key_file)).inspect_err(|_| {
        let _ = std::fs::remove_file(&path);
    })?;
    Ok(path)
}
