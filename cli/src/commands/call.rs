//! `wsmp call` and `wsmp send`.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use wsmp::{Client, MAX_CONTENT};

use crate::failure::{Failure, Outcome};
use crate::output;
use crate::setup::Target;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: Target,
    /// The service: its id, or its name in this configuration
    #[arg(long, value_name = "NAME|ID", default_value = wsmp_config::ECHO)]
    service: String,
    /// The content [default: standard input]
    #[arg(long, value_name = "TEXT", conflicts_with = "file", allow_hyphen_values = true)]
    data: Option<std::ffi::OsString>,
    /// A file that holds the content
    #[arg(long, value_name = "F")]
    file: Option<PathBuf>,
    /// 0 to 255; higher is sent first and shed last
    #[arg(long, value_name = "N", default_value_t = 0)]
    priority: u8,
    /// Compress the content; the service must have `compress = true`
    #[arg(long)]
    compress: bool,
}

pub fn run(config: Option<&Path>, args: Args, one_way: bool) -> Outcome {
    let setup = args.target.setup(config)?;
    let service = setup.settings.service_id(&args.service).map_err(Failure::usage)?;
    let content = match (args.data, args.file) {
        (Some(data), _) => data.into_vec(),
        (_, Some(path)) if path != Path::new("-") => {
            File::open(&path).and_then(read_content).map_err(|error| {
                Failure::usage(format_args!("cannot read {}: {error}", path.display()))
            })?
        }
        _ => {
            if io::stdin().is_terminal() {
                eprintln!("Type the content, then Ctrl-D.");
            }
            read_content(io::stdin())?
        }
    };
    let client = Client::connect(&setup.config(), &args.target.servers)?;
    let call =
        if one_way { client.send(service, &content) } else { client.call(service, &content) };
    let reply = call.priority(args.priority).compress(args.compress).wait();
    output::write(&reply.map_err(|error| Failure::of_call(error, &args.target.servers, &setup))?)
}

/// One byte over the limit is enough for the call to be refused.
fn read_content(source: impl Read) -> io::Result<Vec<u8>> {
    let mut content = Vec::new();
    source.take(MAX_CONTENT as u64 + 1).read_to_end(&mut content)?;
    Ok(content)
}
