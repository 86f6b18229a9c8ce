//! `wsmp call` and `wsmp send`.

use std::path::Path;

use wsmp::Client;

use crate::content::Content;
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
    #[command(flatten)]
    content: Content,
    /// 0 to 255; higher is sent first and shed last
    #[arg(long, value_name = "N", default_value_t = 0)]
    priority: u8,
    /// Compress the content; the service must have `compress = true`
    #[arg(long)]
    compress: bool,
    /// Take ADDR for a member of a cluster, and call any member that is up
    #[arg(long)]
    members: bool,
}

pub fn run(config: Option<&Path>, args: Args, one_way: bool) -> Outcome {
    let setup = args.target.setup(config)?;
    let service = setup.settings.service_id(&args.service).map_err(Failure::usage)?;
    let content = args.content.read()?;
    let servers = &args.target.servers;
    let failed = |error| Failure::of_call(error, servers, &setup);
    let client =
        Client::builder(&setup.config()).members(args.members).connect(servers).map_err(failed)?;
    let call =
        if one_way { client.send(service, &content) } else { client.call(service, &content) };
    let reply = call.priority(args.priority).compress(args.compress).wait();
    output::write(&reply.map_err(failed)?)
}
