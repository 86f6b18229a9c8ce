//! Results, on standard output.

use std::io::{self, Write};

use serde::Serialize;

use crate::failure::{Failure, Outcome};

#[derive(Clone, Copy, clap::Args)]
pub struct Format {
    /// Print the result as JSON
    #[arg(long)]
    pub json: bool,
}

impl Format {
    /// Prints `value` as one line of JSON, or else the lines that `text` makes.
    pub fn print(self, value: &impl Serialize, text: impl FnOnce() -> String) -> Outcome {
        let text =
            if self.json { serde_json::to_string(value).map_err(io::Error::from)? } else { text() };
        write(format!("{}\n", text.trim_end()).as_bytes())
    }
}

/// A reader that has seen enough, as `head` has, is no failure.
pub fn write(bytes: &[u8]) -> Outcome {
    let mut out = io::stdout().lock();
    match out.write_all(bytes).and_then(|()| out.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Failure::at_run_time(format_args!("cannot write the result: {error}")))
        }
        _ => Ok(()),
    }
}
