//! The `wsmp` command.

#![forbid(unsafe_code)]

mod commands;
mod failure;
mod output;
mod setup;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use commands::{bench, call, identity, init, ping, serve, status};

/// Encrypted request/response over UDP, with AF_XDP or sockets.
#[derive(Parser)]
#[command(
    name = "wsmp",
    version,
    after_help = "\
Examples:
  wsmp init node
  wsmp --config node/wsmp.toml serve
  wsmp --config node/wsmp.toml call 127.0.0.1 --data hello

Exit codes: 0 done, 1 failed at run time, 2 bad usage or configuration."
)]
struct Cli {
    /// The node's configuration [default: ./wsmp.toml, then /etc/wsmp/wsmp.toml]
    #[arg(long, global = true, env = "WSMP_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,

    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Write a commented configuration and a fresh key into a directory
    Init(init::Args),
    /// Run the appliance in the foreground
    Serve(serve::Args),
    /// Send one request and print the reply's exact bytes
    Call(call::Args),
    /// Send one one-way message, and wait until the service has taken it
    Send(call::Args),
    /// Check that a node answers, and measure the round trip
    Ping(ping::Args),
    /// Put load on an echo service and check every reply
    Bench(bench::Args),
    /// Show the running node's state and counters
    Status(output::Format),
    /// Print the public identity that clients can pin, creating it if need be
    Identity(output::Format),
}

fn main() -> ExitCode {
    let Cli { config, command } = Cli::parse();
    // The other commands say in one message what went wrong, and log nothing beside it.
    let level = if matches!(command, Command::Serve(_)) {
        tracing::Level::INFO
    } else {
        tracing::Level::ERROR
    };
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_target(false)
        .with_max_level(level)
        .init();
    let config = config.as_deref();
    let result = match command {
        Command::Init(args) => init::run(&args),
        Command::Serve(args) => serve::run(config, args),
        Command::Call(args) => call::run(config, args, false),
        Command::Send(args) => call::run(config, args, true),
        Command::Ping(args) => ping::run(config, &args),
        Command::Bench(args) => bench::run(config, args),
        Command::Status(format) => status::run(config, format),
        Command::Identity(format) => identity::run(config, format),
    };
    result.map_or_else(failure::Failure::report, |()| ExitCode::SUCCESS)
}
