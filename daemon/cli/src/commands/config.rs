//! `wsmp config`.

use std::io::Write;
use std::net::{SocketAddr, UdpSocket};
use std::path::Path;

use wsmp_config::Secrets;
use wsmp_config::{Config, Destination, Io, SocketAddress, values};
use wsmp_node::error::printable;
use wsmp_node::host;
use wsmp_node::resolver::Resolver;

use crate::appliance;
use crate::failure::{Failure, Outcome};
use crate::output::Format;
use crate::setup::Setup;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Validate the configuration and its key and certificate files, without starting anything
    Check(Format),
}

pub fn run(config: Option<&Path>, Command::Check(format): &Command) -> Outcome {
    let Setup { path, settings, secrets, .. } = Setup::load(config)?;
    wsmp_gateway::check(&settings.services).map_err(Failure::usage)?;
    appliance::control_group(&settings)?;
    host::check_cpus(&settings.cpus)?;
    let mut servers = Vec::new();
    for outbound in &settings.outbounds {
        if let Destination::Nodes(addresses) = &outbound.to {
            servers.extend(values::servers(addresses, settings.listen).map_err(Failure::usage)?);
        }
    }
    if let Some(table) = &settings.cluster {
        servers.extend(table.settings(settings.listen).map_err(Failure::usage)?.1);
    }
    let unresolved = Resolver::new(servers, settings.listen).refresh();
    let unresolved =
        unresolved.iter().map(|problem| format!("{problem}; the node will keep trying"));
    for warning in
        unresolved.chain(host_warnings(&settings)).chain(key_warning(&settings, &secrets))
    {
        let _ = writeln!(std::io::stderr(), "wsmp: warning: {}", printable(warning.as_bytes()));
    }
    settings.yx.iter().try_for_each(|table| table.load_keys().map(drop))?;
    let keys =
        secrets.store.list(std::time::SystemTime::now()).filter(|key| key.1 == "active").count();
    let services = settings.services.len();
    let outbounds = settings.outbounds.len();
    let own = secrets.certificate.as_ref();
    let identity = own.map(|own| own.credentials().id().as_str());
    let until = own.map(|own| humantime::format_rfc3339_seconds(own.expires()));
    let certificate = identity
        .zip(until)
        .map_or(String::new(), |(id, until)| format!(", and is {id} until {until}"));
    let report = serde_json::json!({ "valid": true, "keys": keys, "services": services, "outbounds": outbounds, "identity": identity });
    format.print(&report, || {
        format!(
            "{} is valid: {keys} key(s), {services} service(s), {outbounds} outbound(s){certificate}",
            path.display()
        )
    })
}

/// What would stop the node now, and may be put right before it starts.
fn host_warnings(settings: &Config) -> Vec<String> {
    let mut warnings = Vec::new();
    let mut addresses = vec![settings.listen];
    addresses.extend(settings.metrics);
    addresses.extend(settings.yx.iter().map(|yx| yx.listen));
    let mut sockets = Vec::new();
    for outbound in &settings.outbounds {
        match outbound.address() {
            SocketAddress::Tcp(address) => addresses.extend(address.parse::<SocketAddr>()),
            SocketAddress::Unix(path) => sockets.push(path),
        }
    }
    for mut address in addresses {
        address.set_port(0);
        if let Err(error) = UdpSocket::bind(address) {
            warnings.push(format!("this host cannot listen on {}: {error}", address.ip()));
        }
    }
    for path in sockets.iter().filter(|path| !path.with_file_name(".").is_dir()) {
        warnings.push(format!("the directory of {} does not exist", path.display()));
    }
    if settings.io != Io::Socket {
        warnings.extend(host::inspect(settings).err().map(|error| error.to_string()));
    }
    warnings
}

fn key_warning(settings: &Config, secrets: &Secrets) -> Option<String> {
    let keys = secrets.keyring();
    if keys.is_empty() {
        return Some(appliance::NO_VALID_KEY.to_owned());
    }
    let own = settings.client.key.as_deref();
    let cluster =
        settings.cluster.iter().map(|cluster| (cluster.key.as_deref().or(own), "cluster.key"));
    let mut needed = settings.outbounds.iter().map(|_| (own, "client.key")).chain(cluster);
    let (name, setting) = needed.find(|(name, _)| keys.outgoing(*name).is_none())?;
    let name = name.or(secrets.store.first_name())?;
    Some(format!(
        "the key {name:?} has expired or been revoked, so the node cannot call others; name another in `{setting}`"
    ))
}
