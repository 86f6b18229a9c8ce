//! The `wsmp` command.

#![forbid(unsafe_code)]

mod access_log;
mod appliance;
mod commands;
mod content;
mod failure;
mod log;
mod output;
mod setup;
mod supervisor;
mod upgrade;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use commands::{
    bench, call, cert, check_nic, cluster, config, doctor, identity, init, keys, live, manual,
    ping, serve, services, sessions, status, top, yx,
};
use output::Format;

/// Encrypted request/response over UDP, with AF_XDP or sockets.
#[derive(Parser)]
#[command(
    name = "wsmp",
    version,
    after_help = "\
Examples:
  wsmp init node
  wsmp serve --config node/wsmp.toml
  wsmp call 127.0.0.1 --config node/wsmp.toml --data hello

Exit codes: 0 done, 1 failed at run time, 2 bad usage or configuration."
)]
struct Cli {
    /// The node's configuration [default: ./wsmp.toml, then /etc/wsmp/wsmp.toml]
    #[arg(long, global = true, env = "WSMP_CONFIG", value_name = "FILE", display_order = 100)]
    config: Option<PathBuf>,

    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Write a commented configuration and a fresh key into a directory
    #[command(after_help = "Example:\n  wsmp init /etc/wsmp")]
    Init(init::Args),
    /// Run the appliance in the foreground
    #[command(after_help = "Example:\n  wsmp serve --io xdp --interface eth1 --cpus 2-3")]
    Serve(serve::Args),
    /// Send one request and print the reply's exact bytes
    #[command(
        after_help = "Examples:\n  wsmp call 10.0.0.2 --data hello\n  wsmp call 10.0.0.2,10.0.0.3 --service orders < order.bin"
    )]
    Call(call::Args),
    /// Send one one-way message, and wait until the service has taken it
    #[command(after_help = "Example:\n  wsmp send 10.0.0.2 --service events --file event.json")]
    Send(call::Args),
    /// Check that a node answers, and measure the round trip
    #[command(after_help = "Example:\n  wsmp ping 10.0.0.2 --count 10")]
    Ping(ping::Args),
    /// List the services that this key may call on a node
    #[command(after_help = "Example:\n  wsmp services 10.0.0.2")]
    Services(services::Args),
    /// Put load on an echo service and check every reply
    #[command(
        after_help = "Example:\n  wsmp bench 10.0.0.2 --size 1024 --inflight 256 --duration 5s --cpus 2"
    )]
    Bench(bench::Args),
    /// Show the running node's state, counters and drops
    #[command(after_help = "Example:\n  wsmp status --json")]
    Status(Format),
    /// Watch the running node's workers, rates, latency and drops
    #[command(after_help = "Examples:\n  wsmp top\n  wsmp top --json --interval 10s --count 6")]
    Top(top::Args),
    /// List or close the running node's sessions
    #[command(
        subcommand,
        after_help = "Examples:\n  wsmp sessions list --key billing\n  wsmp sessions close --peer 10.0.0.0/24"
    )]
    Sessions(sessions::Command),
    /// Manage pre-shared keys, on a running node or a stopped one
    #[command(
        subcommand,
        after_help = "Examples:\n  wsmp keys add billing\n  wsmp keys export billing | ssh other wsmp keys import"
    )]
    Keys(keys::Command),
    /// Make and inspect certificates, for those who have no authority of their own
    #[command(
        subcommand,
        after_help = "Examples:\n  wsmp cert init shop.example\n  wsmp cert issue orders --out /etc/wsmp\n  wsmp cert show"
    )]
    Cert(cert::Command),
    /// List the running node's cluster, or broadcast to it
    #[command(
        subcommand,
        after_help = "Examples:\n  wsmp cluster peers\n  wsmp cluster broadcast --service settings --file settings.json"
    )]
    Cluster(cluster::Command),
    /// Send to YX peers, or listen to them, with no running node
    #[command(
        subcommand,
        after_help = "Examples:\n  wsmp yx listen --key-file yx.key\n  wsmp yx send 10.0.0.255 --key-file yx.key --encrypt --data hello"
    )]
    Yx(yx::Command),
    /// Print the public identity that clients can pin, creating it if need be
    Identity(Format),
    /// Apply the configuration's services, outbounds, keys, limits and prefixes to the running node
    #[command(after_help = "Example:\n  wsmp config check && wsmp reload")]
    Reload(Format),
    /// Replace the running node's process with the binary that is now at its path, and fail no call
    #[command(after_help = "Example:\n  install wsmp /usr/local/bin/wsmp && wsmp upgrade")]
    Upgrade(Format),
    /// Have the running node finish its work, send its clients elsewhere and exit
    Drain,
    /// Switch the running node's back end, with its sessions intact
    #[command(after_help = "Example:\n  wsmp io socket")]
    Io(live::IoArgs),
    /// Work with the configuration file
    #[command(subcommand)]
    Config(config::Command),
    /// Examine this host, and print the command that fixes each problem; it changes nothing
    #[command(after_help = "Example:\n  wsmp doctor --interface eth1")]
    Doctor(doctor::Args),
    /// Try XDP on this host's NIC against a node on another host, compare it with sockets, and advise
    #[command(
        after_help = "It attaches an XDP program twice, which resets many NICs for some seconds.\n\nExample:\n  wsmp check-nic 10.0.0.2 --interface eth1"
    )]
    CheckNic(check_nic::Args),
    /// Print a shell's completions
    #[command(after_help = "Example:\n  wsmp completions bash > /etc/bash_completion.d/wsmp")]
    Completions { shell: clap_complete::Shell },
    /// Write a man page for each command into a directory
    #[command(after_help = "Example:\n  wsmp man /usr/local/share/man/man1")]
    Man {
        #[arg(value_name = "DIR")]
        directory: PathBuf,
    },
}

fn main() -> ExitCode {
    let Cli { config, command } = Cli::parse();
    let config = config.as_deref();
    let result = match command {
        Command::Init(args) => init::run(&args),
        Command::Serve(args) => serve::run(config, args),
        Command::Call(args) => call::run(config, args, false),
        Command::Send(args) => call::run(config, args, true),
        Command::Ping(args) => ping::run(config, &args),
        Command::Services(args) => services::run(config, &args),
        Command::Bench(args) => bench::run(config, args),
        Command::Status(format) => status::run(config, format),
        Command::Top(args) => top::run(config, &args),
        Command::Sessions(command) => sessions::run(config, command),
        Command::Keys(command) => keys::run(config, command),
        Command::Cert(command) => cert::run(config, command),
        Command::Cluster(command) => cluster::run(config, command),
        Command::Yx(command) => yx::run(config, command),
        Command::Identity(format) => identity::run(config, format),
        Command::Reload(format) => live::reload(config, format),
        Command::Upgrade(format) => live::upgrade(config, format),
        Command::Drain => live::drain(config),
        Command::Io(args) => live::switch(config, &args),
        Command::Config(command) => config::run(config, &command),
        Command::Doctor(args) => doctor::run(config, args),
        Command::CheckNic(args) => check_nic::run(config, args),
        Command::Completions { shell } => manual::completions(shell),
        Command::Man { directory } => manual::pages(&directory),
    };
    let code = result.map_or_else(failure::Failure::report, |()| ExitCode::SUCCESS);
    access_log::flush();
    log::flush();
    code
}
