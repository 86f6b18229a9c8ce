//! What is wrong with a file, and where.

use std::fmt;
use std::path::{Path, PathBuf};

/// A problem with a configuration or key file.
#[derive(Debug)]
pub struct Error {
    file: PathBuf,
    line: Option<usize>,
    message: String,
}

impl Error {
    pub(crate) fn new(file: &Path, message: impl fmt::Display) -> Self {
        Self { file: file.to_owned(), line: None, message: message.to_string() }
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
