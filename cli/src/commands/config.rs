//! `wsmp config`.

use std::io::Write;
use std::path::Path;

use wsmp_config::{Destination, values};
use wsmp_node::resolver::Resolver;

use crate::failure::{Failure, Outcome};
use crate::output::Format;
use crate::setup::Setup;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Validate the configuration and its key files, without starting anything
    Check(Format),
}

pub fn run(config: Option<&Path>, Command::Check(format): &Command) -> Outcome {
    let Setup { path, settings, secrets, .. } = Setup::load(config)?;
    wsmp_gateway::check(&settings.services).map_err(Failure::usage)?;
    crate::appliance::control_group(&settings)?;
    let mut servers = Vec::new();
    for outbound in &settings.outbounds {
        if let Destination::Nodes(addresses) = &outbound.to {
            servers.extend(values::servers(addresses, settings.listen).map_err(Failure::usage)?);
        }
    }
    if let Some(table) = &settings.cluster {
        servers.extend(table.settings(settings.listen).map_err(Failure::usage)?.1);
    }
    for problem in Resolver::new(servers, settings.listen).refresh() {
        let _ = writeln!(std::io::stderr(), "wsmp: warning: {problem}; the node will keep trying");
    }
    settings.yx.iter().try_for_each(|table| table.load_keys().map(drop))?;
    let keys =
        secrets.store.list(std::time::SystemTime::now()).filter(|key| key.1 == "active").count();
    let services = settings.services.len();
    let outbounds = settings.outbounds.len();
    let report = serde_json::json!({ "valid": true, "keys": keys, "services": services, "outbounds": outbounds });
    format.print(&report, || {
        format!(
            "{} is valid: {keys} key(s), {services} service(s), {outbounds} outbound(s)",
            path.display()
        )
    })
}
