//! What is wrong with a file, and where.

use std::fmt;
use std::path::{Path, PathBuf};

/// A problem with a configuration or key file.
#[derive(Debug)]
pub struct Error {
    file: PathBuf,
    line: Option<usize>,
    message: String,
    while_writing: bool,
}

impl Error {
    pub(crate) fn new(file: &Path, message: impl fmt::Display) -> Self {
        Self {
            file: file.to_owned(),
            line: None,
            message: message.to_string(),
            while_writing: false,
        }
    }

    pub(crate) fn writing(file: &Path, cause: &std::io::Error) -> Self {
        Self { while_writing: true, ..Self::new(file, format_args!("cannot write it: {cause}")) }
    }

    /// Whether the host is at fault, as with a full disk, and not what a file says.
    pub fn is_write_failure(&self) -> bool {
        self.while_writing
    }

    /// Places the error at byte `offset` of the file's `text`.
    pub(crate) fn at(mut self, text: &str, offset: Option<usize>) -> Self {
        self.line = offset
            .map(|offset| 1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count());
        self
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "{}:{line}: {}", self.file.display(), self.message),
            None => write!(f, "{}: {}", self.file.display(), self.message),
        }
    }
}

impl std::error::Error for Error {}
