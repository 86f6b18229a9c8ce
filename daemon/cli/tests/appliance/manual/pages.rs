//! The manual's pages, and the examples in them.

use std::fs;
use std::path::{Path, PathBuf};

pub fn checkout() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").canonicalize().unwrap()
}

pub struct Page {
    pub path: PathBuf,
    pub text: String,
}

/// A fenced block.
pub struct Block<'a> {
    pub language: &'a str,
    pub text: &'a str,
    /// A block of plain text that follows it directly.
    pub output: Option<&'a str>,
}

impl Page {
    pub fn read(path: PathBuf) -> Self {
        Self { text: fs::read_to_string(&path).unwrap(), path }
    }

    /// The README, and everything in `docs`.
    pub fn all() -> Vec<Self> {
        let mut find = std::process::Command::new("find");
        find.args(["README.md", "docs", "-name", "*.md"]).current_dir(checkout());
        let paths = wsmp_testbed::run(&mut find).unwrap();
        paths.lines().map(|path| Self::read(checkout().join(path))).collect()
    }

    pub fn name(&self) -> &str {
        self.path.strip_prefix(checkout()).unwrap().to_str().unwrap()
    }

    pub fn blocks(&self) -> Vec<Block<'_>> {
        let pieces: Vec<_> = self.text.split("```").collect();
        let block = |at: usize| {
            let (language, text) = pieces[at].split_once('\n').unwrap();
            let next = pieces.get(at + 2).filter(|_| pieces[at + 1].trim().is_empty());
            Block { language, text, output: next.and_then(|next| next.strip_prefix("text\n")) }
        };
        (1..pieces.len()).step_by(2).map(block).collect()
    }

    /// Everything outside its blocks.
    pub fn prose(&self) -> String {
        self.text.split("```").step_by(2).collect()
    }

    /// The fragments that lead to its headings, as GitHub makes them.
    pub fn anchors(&self) -> Vec<String> {
        let anchor = |heading: &str| {
            let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
            words.chars().filter(|&c| c.is_alphanumeric() || "-_".contains(c)).collect()
        };
        self.prose().lines().filter(|line| line.starts_with('#')).map(anchor).collect()
    }
}
