//! Reading PEM files. No error from here quotes a file's contents.

use std::path::Path;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer};

use crate::{Error, keys, text};

/// The sections of `text` that are of one kind. Whatever else it holds is skipped.
pub(super) fn sections<T: PemObject>(path: &Path, text: &str) -> Result<Vec<T>, Error> {
    // A file that was cut within its first line would otherwise pass for a shorter list.
    let is_whole = text.matches("-----B").count() == text.matches("-----END ").count();
    let lines = Vec::from_iter(text.lines().map(str::trim));
    let trimmed = zeroize::Zeroizing::new(lines.join("\n"));
    let sections = T::pem_slice_iter(trimmed.as_bytes()).collect::<Result<_, _>>();
    let sections = sections.ok().filter(|_| is_whole);
    sections.ok_or_else(|| Error::new(path, "it has a PEM section that is damaged or cut short"))
}

/// The text of a file that should be PEM. `convert` is the OpenSSL command that reads it as DER.
pub(super) fn read(path: &Path, convert: &str) -> Result<zeroize::Zeroizing<String>, Error> {
    text::read(path).map_err(|error| explain_binary(path, error, convert))
}

fn explain_binary(path: &Path, error: Error, convert: &str) -> Error {
    let mut start = [0; 2];
    let read =
        std::fs::File::open(path).and_then(|mut file| std::io::Read::read(&mut file, &mut start));
    if read.is_err() || start[0] != b'0' || start[1].is_ascii_alphanumeric() {
        return error;
    }
    Error::new(
        path,
        format_args!("it is DER, and not PEM; `openssl {convert} -inform der` converts it"),
    )
}

pub(super) fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, Error> {
    certificates_in(path, &read(path, "x509")?)
}

pub(super) fn certificates_in(
    path: &Path,
    text: &str,
) -> Result<Vec<CertificateDer<'static>>, Error> {
    let found = sections(path, text)?;
    if found.is_empty() {
        return Err(Error::new(path, "it has no section that begins -----BEGIN CERTIFICATE-----"));
    }
    Ok(found)
}

pub(super) fn revocation_lists(
    path: &Path,
) -> Result<Vec<CertificateRevocationListDer<'static>>, Error> {
    let found = sections(path, &read(path, "crl")?)?;
    if found.is_empty() {
        return Err(Error::new(path, "it has no section that begins -----BEGIN X509 CRL-----"));
    }
    Ok(found)
}

pub(super) fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>, Error> {
    let text = read(path, "pkey")?;
    if text.contains("ENCRYPTED") {
        return Err(Error::new(path, "the key has a passphrase; `openssl pkey` writes it without"));
    }
    let key = sections(path, &text)?.into_iter().next();
    let key = key.ok_or_else(|| Error::new(path, "it has no PEM section with a private key"))?;
    keys::check_private(path).map(|()| key)
}
