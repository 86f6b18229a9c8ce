//! `wsmp cert`: a small authority, and a look into any certificate.

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use serde_json::{Value, json};
use wsmp_config::certificate::Summary;
use wsmp_config::certificate::authority::{Authority, BUNDLE, CHAIN, KEY, LIST};
use wsmp_config::keys::parse_spiffe_id;
use wsmp_node::error::printable;

use crate::failure::{Failure, Outcome};
use crate::output::Format;
use crate::setup::{self, positive_duration};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make an authority: a root certificate, its key and an empty revocation list
    Init {
        /// The first part of every id that it issues, such as shop.example
        trust_domain: String,
        #[command(flatten)]
        place: Place,
        /// How long the root is valid
        #[arg(long, value_name = "TIME", default_value = "10years", value_parser = positive_duration)]
        expires: Duration,
        #[command(flatten)]
        format: Format,
    },
    /// Write a key and a certificate for one workload, or renew those that are there
    Issue {
        /// A SPIFFE id, or just its path, such as orders
        id: String,
        #[command(flatten)]
        place: Place,
        /// Where svid.pem, svid.key, bundle.pem and crl.pem go
        #[arg(long, value_name = "DIR", default_value = ".")]
        out: PathBuf,
        /// How long the certificate is valid
        #[arg(long, value_name = "TIME", default_value = "90days", value_parser = positive_duration)]
        expires: Duration,
        #[command(flatten)]
        format: Format,
    },
    /// Add certificates to the authority's revocation list
    Revoke {
        /// One certificate's PEM file, or a whole SPIFFE id for all that were issued for it
        #[arg(value_name = "FILE|ID")]
        which: String,
        #[command(flatten)]
        place: Place,
        #[command(flatten)]
        format: Format,
    },
    /// Show the id, issuer and validity of each certificate in a PEM file
    Show {
        /// [default: the node's `certificate.chain`]
        file: Option<PathBuf>,
        #[command(flatten)]
        format: Format,
    },
}

#[derive(clap::Args)]
pub struct Place {
    /// The authority's directory
    #[arg(long, value_name = "DIR", default_value = "ca")]
    authority: PathBuf,
}

pub fn run(config: Option<&Path>, command: Command) -> Outcome {
    match command {
        Command::Init { trust_domain, place, expires, format } => {
            let domain = trust_domain.trim_start_matches("spiffe://");
            let example = parse_spiffe_id(&format!("spiffe://{domain}/a"));
            let example =
                example.ok().filter(|id| id.trust_domain() == domain).ok_or_else(|| {
                    Failure::usage("a trust domain is lower-case letters, digits, '-', '_' and '.'")
                })?;
            let authority = Authority::create(&place.authority, &example, expires)?;
            format.print(&fields(authority.summary()), || {
                let directory = place.authority.display();
                format!("Made an authority for {domain} in {directory}. Whoever reads its ca.key can be any workload, so keep that off the nodes.")
            })
        }
        Command::Issue { id, place, out, expires, format } => {
            let authority = Authority::open(&place.authority)?;
            let whole = format!("{}/{}", authority.summary().name(), id.trim_start_matches('/'));
            let id = parse_spiffe_id(if id.contains(':') { &id } else { &whole });
            let id = id.map_err(Failure::usage)?;
            let issued = authority.issue(&id, expires, &out)?;
            format.print(&fields(&issued), || {
                format!(
                    "Issued {id}, valid until {}, into the folder `{}`.\nPut its files beside a node's configuration, and add this there:\n\n\
                     [certificate]\nchain = {CHAIN:?}\nkey = {KEY:?}\ntrust = {BUNDLE:?}\ncrl = {LIST:?}",
                    time(issued.not_after),
                    out.display()
                )
            })
        }
        Command::Revoke { which, place, format } => {
            let authority = Authority::open(&place.authority)?;
            let files = match which.starts_with("spiffe:") {
                true => authority.issued(&parse_spiffe_id(&which).map_err(Failure::usage)?)?,
                false => vec![which.into()],
            };
            let revoked = files.iter().map(|file| authority.revoke(file));
            let revoked = revoked.collect::<Result<Vec<_>, _>>()?;
            format.print(&Vec::from_iter(revoked.iter().map(fields)), || {
                let name = printable(revoked[0].name().as_bytes());
                let list = place.authority.join(LIST);
                format!(
                    "Revoked {} certificate(s) of {name}. Copy {} to every node.",
                    revoked.len(),
                    list.display()
                )
            })
        }
        Command::Show { file, format } => {
            let chain = Summary::read(&file.map_or_else(|| own_chain(config), Ok)?)?;
            format.print(&Vec::from_iter(chain.iter().map(fields)), || {
                Vec::from_iter(chain.iter().map(describe)).join("\n")
            })
        }
    }
}

fn own_chain(config: Option<&Path>) -> Outcome<PathBuf> {
    let table = setup::settings(config)?.certificate;
    let none = "this node's configuration has no [certificate]; name a file to show";
    table.map(|table| table.chain).ok_or_else(|| Failure::usage(none))
}

fn time(time: SystemTime) -> String {
    humantime::format_rfc3339_seconds(time).to_string()
}

fn fields(summary: &Summary) -> Value {
    json!({
        "identity": summary.uris.first(),
        "subject": summary.subject,
        "issuer": summary.issuer,
        "serial": summary.serial,
        "not_before": time(summary.not_before),
        "expires": time(summary.not_after),
        "key": summary.key,
        "authority": summary.is_authority,
    })
}

fn describe(summary: &Summary) -> String {
    const DAY: u64 = 86_400;
    let state = match summary.not_after.duration_since(SystemTime::now()) {
        Ok(left) if left.as_secs() >= 2 * DAY => format!("{} days left", left.as_secs() / DAY),
        Ok(left) => {
            format!("{} left", humantime::format_duration(Duration::from_secs(left.as_secs())))
        }
        Err(_) => "EXPIRED".to_owned(),
    };
    let rows = [
        ("identity", summary.uris.join(", ")),
        ("kind", if summary.is_authority { "authority" } else { "workload" }.to_owned()),
        ("subject", summary.subject.clone()),
        ("issuer", summary.issuer.clone()),
        ("serial", summary.serial.clone()),
        ("key", summary.key.clone()),
        ("valid from", time(summary.not_before)),
        ("valid until", format!("{} ({state})", time(summary.not_after))),
    ];
    rows.iter()
        .map(|(name, value)| format!("{name:<12} {}\n", printable(value.as_bytes())))
        .collect()
}
