//! Developer commands. Each installs the system packages that it needs, or names them.

mod arm64;
mod backports;
mod c;
mod checks;
mod demo;
mod kubernetes;
mod package;
mod packages;
mod python;
mod release;
mod shell;
mod verify;
mod vm;

use std::process::ExitCode;

use clap::Parser;

#[derive(Parser)]
#[command(name = "cargo xtask", bin_name = "cargo xtask")]
enum Task {
    /// Build wsmp, echo a file through AF_XDP between two namespaces, and benchmark both back ends
    Demo,
    /// Run every test
    Test,
    /// Run rustfmt, clippy, rustdoc, ruff, mypy and gofmt, with warnings denied
    Lint,
    /// Run wsmp on Debian's kernels under QEMU: zero-copy, VLANs, bonds, netem and systemd
    VmTest(vm::Args),
    /// Install the C library: its header, a shared and a static library, and a pkg-config file
    InstallC(c::Args),
    /// Build the image, and run the Kubernetes manifests with an API server and podman
    Kubernetes,
    /// Build for aarch64, and test that under emulation
    Arm64,
    /// Build a Debian package and a Python wheel in target/package
    Package(package::Args),
    /// Run the protocol simulator on more seeds than the tests do
    Sim {
        /// The first seed
        #[arg(long, default_value_t = 1000)]
        first: u64,
        /// How many seeds
        #[arg(long, default_value_t = 20_000)]
        seeds: u64,
    },
    /// Have Verifpal search the models of the handshakes for attacks
    Verify,
    /// Fuzz the parsers of network bytes
    Fuzz {
        /// How long to run each target
        #[arg(long, default_value_t = 300)]
        seconds: u32,
        /// The targets [default: all]
        targets: Vec<String>,
    },
    /// Benchmark beside QUIC, gRPC and TLS; `cargo xtask bench --help` lists the options
    #[command(disable_help_flag = true)]
    Bench {
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        arguments: Vec<String>,
    },
}

fn main() -> ExitCode {
    let result = match Task::parse() {
        Task::Demo => demo::run(),
        Task::Test => checks::test(),
        Task::Lint => checks::lint(),
        Task::VmTest(args) => vm::test(&args),
        Task::InstallC(args) => c::run_task(args),
        Task::Kubernetes => kubernetes::test(),
        Task::Arm64 => arm64::test(),
        Task::Package(args) => package::run_task(args),
        Task::Sim { first, seeds } => checks::sim(first, seeds),
        Task::Verify => verify::verify(),
        Task::Fuzz { seconds, targets } => checks::fuzz(seconds, targets),
        Task::Bench { arguments } => checks::bench(&arguments),
    };
    result.map_or_else(
        |error| {
            eprintln!("xtask: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
