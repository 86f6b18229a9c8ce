//! `wsmp sessions`.

use std::path::Path;
use std::time::Duration;

use bytesize::ByteSize;
use wsmp_control::{Reductions, Session, SessionPage};

use crate::failure::{Failure, Outcome};
use crate::output::{self, Format};
use crate::setup::Remote;

/// The most sessions closed in one turn of a worker.
const CLOSE_AT_ONCE: usize = 256;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show sessions
    List {
        #[command(flatten)]
        filter: Filter,
        #[command(flatten)]
        format: Format,
    },
    /// End sessions; a client that still has a valid key makes a new one
    #[command(group = clap::ArgGroup::new("which").required(true).multiple(true).args(["ids", "all", "peer", "key", "worker"]))]
    Close {
        /// Ids from `wsmp sessions list`
        #[arg(value_name = "ID", value_parser = parse_id)]
        ids: Vec<u64>,
        /// Every session
        #[arg(long)]
        all: bool,
        #[command(flatten)]
        filter: Filter,
        #[command(flatten)]
        format: Format,
    },
}

#[derive(clap::Args)]
pub struct Filter {
    /// Only those with a peer at this address or in this prefix
    #[arg(long, value_name = "IP[/LEN]", value_parser = wsmp_config::prefixes::parse)]
    peer: Option<wsmp_config::prefixes::Prefix>,
    /// Only those under the key with this name or fingerprint
    #[arg(long, value_name = "NAME")]
    key: Option<String>,
    /// Only those of this worker
    #[arg(long, value_name = "N")]
    worker: Option<u8>,
}

fn parse_id(text: &str) -> Result<u64, &'static str> {
    u64::from_str_radix(text, 16).map_err(|_| "a session id is 16 hex digits")
}

pub fn run(config: Option<&Path>, command: Command) -> Outcome {
    let node = Remote::find(config)?;
    for pid in node.status()?.predecessors {
        eprintln!(
            "wsmp: this leaves out the sessions of process {pid}, from before an upgrade; `kill {pid}` drains those"
        );
    }
    match command {
        Command::List { filter, format } => {
            let sessions = fetch(&node, &filter)?;
            format.print(&sessions, || describe(&sessions))
        }
        Command::Close { ids, all: _, filter, format } => {
            let found =
                fetch(&node, &filter)?.into_iter().filter_map(|session| parse_id(&session.id).ok());
            let chosen: Vec<_> = found.filter(|id| ids.is_empty() || ids.contains(id)).collect();
            if let Some(id) = ids.iter().find(|id| !chosen.contains(id)) {
                return Err(Failure::at_run_time(format_args!(
                    "there is no session {id:016x}; none was closed"
                )));
            }
            let close =
                |ids: &[u64]| node.ask::<usize>(&wsmp_control::Command::Close(ids.to_vec()));
            let closed = chosen.chunks(CLOSE_AT_ONCE).map(close).sum::<Outcome<usize>>()?;
            format.print(&serde_json::json!({ "closed": closed }), || {
                format!("Closed {closed} session(s).")
            })
        }
    }
}

/// The node gives a page at a time, so no worker is held for long.
fn fetch(node: &Remote, filter: &Filter) -> Outcome<Vec<Session>> {
    // An empty list would read as "nobody uses it". A node of release 1 cannot be asked.
    if let Some(key) = &filter.key
        && matches!(node.ask(&wsmp_control::Command::HasKey(key.clone())), Ok(false))
    {
        return Err(Failure::usage(format_args!(
            "the node has no key with the name or fingerprint {key:?}; see `wsmp keys list`"
        )));
    }
    let wanted = |session: &Session| {
        filter.peer.is_none_or(|prefix| prefix.contains(&session.peer.ip()))
            && filter.key.as_ref().is_none_or(|key| {
                *key == session.key || key.eq_ignore_ascii_case(&session.fingerprint)
            })
            && filter.worker.is_none_or(|worker| worker == session.worker)
    };
    let mut sessions = Vec::new();
    let mut place = Some((0, 0));
    while let Some(at) = place {
        let page: SessionPage = node.ask(&wsmp_control::Command::Sessions(at))?;
        sessions.extend(page.sessions.into_iter().filter(wanted));
        place = page.next;
    }
    Ok(sessions)
}

fn describe(sessions: &[Session]) -> String {
    let row = |session: &Session| {
        let Reductions { loss, ecn, undone } = session.reductions;
        [
            session.id.clone(),
            session.direction.clone(),
            session.peer.to_string(),
            session.key.clone(),
            session.fingerprint.clone(),
            session.worker.to_string(),
            humantime::format_duration(Duration::from_secs(session.age_seconds)).to_string(),
            format!("{:.1} µs", session.round_trip_us),
            session.frame_size.map_or("-".to_owned(), |size| format!("{size} B")),
            match session.congestion_window_bytes {
                Some(bytes) => ByteSize(bytes as u64).to_string(),
                None => if session.paced { "paced" } else { "none" }.to_owned(),
            },
            format!("{loss} loss, {ecn} ECN, {undone} undone"),
            session.requests.to_string(),
            ByteSize(session.bytes_received).to_string(),
            ByteSize(session.bytes_sent).to_string(),
            ByteSize(session.bytes_resent).to_string(),
            session.identity.clone().unwrap_or("-".to_owned()),
        ]
    };
    let head = [
        "ID",
        "DIR",
        "PEER",
        "KEY",
        "FINGERPRINT",
        "WORKER",
        "AGE",
        "ROUND TRIP",
        "FRAME",
        "WINDOW",
        "REDUCTIONS",
        "REQUESTS",
        "RECEIVED",
        "SENT",
        "RESENT",
        "IDENTITY",
    ];
    output::table(head, sessions.iter().map(row))
}
