//! `wsmp reload`, `wsmp upgrade`, `wsmp drain` and `wsmp io`: changing a node while it runs.

use std::path::Path;
use std::time::{Duration, Instant};

use wsmp_control::{Command, NotUpgraded, Reloaded, Status, Upgraded};

use crate::failure::{Failure, Outcome};
use crate::output::{self, Format};
use crate::setup::{self, Remote};

#[derive(clap::Args)]
pub struct IoArgs {
    /// The back end
    #[arg(value_parser = ["xdp", "socket"], ignore_case = true)]
    io: String,
    #[command(flatten)]
    format: Format,
}

pub fn reload(config: Option<&Path>, format: Format) -> Outcome {
    let Reloaded { needs_restart } = Remote::find(config)?.ask(&Command::Reload)?;
    format.print(&serde_json::json!({ "needs_restart": needs_restart }), || {
        match &needs_restart[..] {
            [] => "Reloaded.".to_owned(),
            names if names.iter().any(|name| name == "listen") => format!(
                "Reloaded. These need a restart, and keep their old values until then: {}",
                names.join(", ")
            ),
            names => format!(
                "Reloaded. These need a restart or `wsmp upgrade`, and keep their old values until then: {}",
                names.join(", ")
            ),
        }
    })
}

pub fn upgrade(config: Option<&Path>, format: Format) -> Outcome {
    let node = Remote::find(config)?;
    if node.status()?.pid.is_none() {
        return Err(Failure::at_run_time(
            "the running node is of a release that cannot hand over; restart it this once",
        ));
    }
    let answer: Result<Upgraded, NotUpgraded> = node.ask(&Command::Upgrade)?;
    let upgraded = answer.map_err(|NotUpgraded { cause, is_usage }| {
        let message = format!("{cause}; the old process goes on serving");
        if is_usage { Failure::usage(message) } else { Failure::at_run_time(message) }
    })?;
    format.print(&upgraded, || {
        let Upgraded { pid, version, previous_pid } = &upgraded;
        let version = wsmp_node::error::printable(version.as_bytes());
        format!("Process {pid} serves, with wsmp {version}. Process {previous_pid} exits once it has finished its work.")
    })
}

pub fn drain(config: Option<&Path>) -> Outcome {
    let node = Remote::find(config)?;
    let socket = || node.files.control_socket.metadata().and_then(|file| file.modified()).ok();
    let before = socket();
    node.ask::<()>(&Command::Drain)?;
    let timeout = setup::settings(config).map_or(Duration::ZERO, |settings| settings.drain_timeout)
        + Duration::from_secs(30);
    let start = Instant::now();
    // The socket's file is the last thing that a node gives up, so its port is free by then.
    while before.is_some() && socket() == before {
        if start.elapsed() > timeout {
            return Err(Failure::at_run_time(format_args!(
                "the node is still draining after {timeout:?}"
            )));
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(())
}

pub fn switch(config: Option<&Path>, args: &IoArgs) -> Outcome {
    let Status { io, xdp_mode, .. } = Remote::find(config)?.ask(&Command::Io(args.io.clone()))?;
    let mode = xdp_mode.as_ref().map_or(String::new(), |mode| format!(" ({mode})"));
    args.format.print(&serde_json::json!({ "io": io, "xdp_mode": xdp_mode }), || {
        format!("The back end is {io}{mode}.")
    })?;
    output::warn_of_generic_mode(xdp_mode.as_deref());
    Ok(())
}
