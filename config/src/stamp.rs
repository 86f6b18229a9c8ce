//! Telling that a file has changed.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

/// What changes whenever a file is written or replaced, or a link to it is swapped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    inode: u64,
    size: u64,
    changed: SystemTime,
}

impl Stamp {
    /// `None` if there is no such file.
    pub fn of(path: &Path) -> Option<Self> {
        let file = path.metadata().ok()?;
        let since_1970 = Duration::new(file.ctime().try_into().ok()?, file.ctime_nsec() as u32);
        Some(Self {
            inode: file.ino(),
            size: file.size(),
            changed: SystemTime::UNIX_EPOCH + since_1970,
        })
    }

    /// Whether the file has changed within the last `span`.
    pub(crate) fn is_younger_than(self, span: Duration) -> bool {
        self.changed.elapsed().is_ok_and(|age| age < span)
    }
}
