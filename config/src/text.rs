//! Reading and creating text files. Every file is read here, however an editor saved it.

use std::fs::{File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use zeroize::Zeroizing;

use crate::Error;

const MAX_BYTES: u64 = 16 << 20;

/// Reads UTF-8, or UTF-16 with a byte-order mark, with any line ends.
pub(crate) fn read(path: &Path) -> Result<Zeroizing<String>, Error> {
    decode(path, File::open(path).map_err(|error| unreadable(path, &error))?)
}

pub(crate) fn unreadable(path: &Path, error: &io::Error) -> Error {
    Error::new(path, format_args!("cannot read it: {error}"))
}

/// Reads UTF-8, or UTF-16 with a byte-order mark, from `source`, which errors call `path`.
pub(crate) fn decode(path: &Path, source: impl Read) -> Result<Zeroizing<String>, Error> {
    let mut bytes = Zeroizing::new(Vec::with_capacity(4096));
    source.take(MAX_BYTES + 1).read_to_end(&mut bytes).map_err(|error| unreadable(path, &error))?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(Error::new(path, "it is larger than 16 MiB"));
    }
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| match bytes.as_chunks() {
        (units, []) => {
            char::decode_utf16(units.iter().copied().map(unit)).collect::<Result<String, _>>().ok()
        }
        _ => None,
    };
    let text = match &bytes[..] {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => str::from_utf8(rest).ok().map(str::to_owned),
    };
    let text = text.map(Zeroizing::new).filter(|text| !text.contains('\0'));
    let text = text.ok_or_else(|| {
        Error::new(path, "it is not UTF-8, or UTF-16 with a byte-order mark; save it as UTF-8")
    })?;
    Ok(Zeroizing::new(Zeroizing::new(text.replace("\r\n", "\n")).replace('\r', "\n")))
}

fn create_new(path: &Path, mode: u32) -> io::Result<File> {
    OpenOptions::new().write(true).create_new(true).mode(mode).open(path)
}

/// Creates a file that does not exist yet, and leaves none behind if writing fails.
pub(crate) fn create(path: &Path, mode: u32, text: &str) -> Result<(), Error> {
    let mut file = create_new(path, mode).map_err(|error| match error.kind() {
        io::ErrorKind::AlreadyExists => Error::new(path, "it already exists, and is left as it is"),
        _ => Error::new(path, format_args!("cannot create it: {error}")),
    })?;
    file.write_all(text.as_bytes()).and_then(|()| file.sync_all()).map_err(|error| {
        let _ = std::fs::remove_file(path);
        Error::writing(path, &error)
    })
}

/// Replaces a file in one step, keeping its owner. The caller must hold a lock against other writers.
pub(crate) fn replace(path: &Path, mode: u32, text: &str) -> io::Result<()> {
    let old = path.metadata()?;
    let draft = path.with_added_extension("new");
    // One that a crash left behind.
    let _ = std::fs::remove_file(&draft);
    let write = || {
        let mut file = create_new(&draft, mode)?;
        if file.metadata()?.uid() != old.uid() {
            std::os::unix::fs::fchown(&file, Some(old.uid()), Some(old.gid()))?;
        }
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        std::fs::rename(&draft, path)
    };
    write().inspect_err(|_| drop(std::fs::remove_file(&draft)))
}
