//! Installing the C library, and testing it and the Go package as their users get them.

use std::fs;
use std::net::UdpSocket;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use wsmp_testbed::run;

use crate::packages::{self, BASE, C_AND_GO};
use crate::shell::{cargo, command, root, show, target};

pub const WARNINGS: &str = "-Wall -Wextra -Wpedantic -Werror";
/// Where the manual has its node listen, and where its programs do.
const GUIDE_ADDRESSES: [&str; 2] = ["127.0.0.1:9767", "127.0.0.1:9000"];

#[derive(clap::Args)]
pub struct Args {
    /// The folder that gets `include` and `lib`
    #[arg(long, value_name = "DIR")]
    prefix: PathBuf,
    /// Use the development profile, which builds much sooner
    #[arg(long)]
    debug: bool,
}

pub fn run_task(Args { prefix, debug }: Args) -> Result<()> {
    install(&std::path::absolute(prefix)?, debug)
}

pub fn install(prefix: &Path, debug: bool) -> Result<()> {
    packages::ensure(&[BASE])?;
    show(cargo("build --locked -p wsmp-c").args((!debug).then_some("--release")))?;
    let built = target().join(if debug { "debug" } else { "release" });
    let mut script = command("sh", "-eu xtask/scripts/install-c.sh");
    show(script.arg(built).arg(prefix).arg(env!("CARGO_PKG_VERSION")))
}

/// A shell that finds the library in `prefix`.
pub fn shell(prefix: &Path, script: &str) -> Command {
    let mut shell = command("sh", "-ec");
    shell.arg(script).env("PKG_CONFIG_PATH", prefix.join("lib/pkgconfig"));
    shell.env("LD_LIBRARY_PATH", prefix.join("lib")).env("WSMP_BIN", target().join("debug/wsmp"));
    shell
        .env("GOCACHE", target().join("go-cache"))
        .env("GOFLAGS", "-buildvcs=false")
        .env("GOPROXY", "off");
    // Go's cache does not see the header, so this has it compile again when that changes.
    let header = fs::read(root().join("c/include/wsmp.h")).unwrap_or_default();
    let hash = std::hash::BuildHasher::hash_one(
        &std::hash::BuildHasherDefault::<std::hash::DefaultHasher>::default(),
        header,
    );
    shell.env("CGO_CFLAGS", format!("-O2 -Werror -DHEADER={hash}"));
    shell
}

/// The workspace has been built.
pub fn test() -> Result<()> {
    packages::ensure(&[C_AND_GO])?;
    let prefix = target().join("installed");
    install(&prefix, true)?;
    let scratch = tempfile::tempdir()?;
    let mut tests = shell(&prefix, ". xtask/scripts/test-c.sh");
    show(tests.env("WARNINGS", WARNINGS).env("SCRATCH", scratch.path()).env("PREFIX", &prefix))?;
    show(&mut shell(&prefix, "cd go; go vet .; go test -race -count=1 ."))?;
    for (page, language, file) in
        [("c", "c", "greeter.c"), ("c", "cpp", "greeter.cpp"), ("go", "go", "greeter.go")]
    {
        try_guide(&prefix, page, language, file)?;
    }
    Ok(())
}

/// Runs the program of a guide beside a node, by the commands that follow it, in a folder outside
/// the checkout.
fn try_guide(prefix: &Path, page: &str, language: &str, file: &str) -> Result<()> {
    let text = fs::read_to_string(root().join(format!("docs/guides/{page}.md")))?;
    let [node, own] = free_addresses()?;
    let text = text.replace(GUIDE_ADDRESSES[0], &node).replace(GUIDE_ADDRESSES[1], &own);
    let (program, rest) = block(&text, language).context("a guide has no program")?;
    let (commands, rest) = block(rest, "sh").context("a program has no commands")?;
    let (expected, _) = block(rest, "text").context("the commands have no output")?;
    let scratch = tempfile::tempdir()?;
    fs::write(scratch.path().join(file), program)?;
    let script = format!(
        r#"wsmp() {{ "$WSMP_BIN" "$@"; }}
        cc() {{ command cc {WARNINGS} "$@"; }}; alias c++='c++ {WARNINGS}'
        wsmp init node >/dev/null
        "$WSMP_BIN" --config node/wsmp.toml serve --io socket --listen {node} &
        trap "kill $! \$! || true" EXIT
        {commands}"#
    );
    let printed = run(shell(prefix, &script).current_dir(&scratch).env("CHECKOUT", root()))?;
    ensure!(printed.trim() == expected.trim(), "{file} of the manual printed {printed:?}");
    println!("ok: {file} of the manual calls a node and serves a call");
    Ok(())
}

/// The first fenced block of `text` in this language, and what follows it.
fn block<'a>(text: &'a str, language: &str) -> Option<(&'a str, &'a str)> {
    text.split_once(&format!("```{language}\n"))?.1.split_once("```")
}

fn free_addresses() -> Result<[String; 2]> {
    let sockets = [UdpSocket::bind("127.0.0.1:0")?, UdpSocket::bind("127.0.0.1:0")?];
    Ok([sockets[0].local_addr()?.to_string(), sockets[1].local_addr()?.to_string()])
}

/// Builds the benchmarks' programs in C and Go, beside the release build.
pub fn build_peers() -> Result<()> {
    packages::ensure(&[
        C_AND_GO,
        &[("golang-google-grpc-dev", "test -d /usr/share/gocode/src/google.golang.org/grpc")],
    ])?;
    let prefix = target().join("release/installed");
    install(&prefix, false)?;
    // Debian has grpc-go only for GOPATH.
    let script = format!(
        r#"mkdir -p "$OUT/go/src"; ln -sfn "$PWD/go" "$OUT/go/src/wsmp"; found="-Wl,-rpath,$LD_LIBRARY_PATH"
        cc -O2 {WARNINGS} tests/bench/c_peer.c $(pkg-config --cflags --libs wsmp) "$found" -o "$OUT/c-peer"
        export GO111MODULE=off GOPATH="$OUT/go:/usr/share/gocode" CGO_LDFLAGS="$found"
        go vet tests/bench/go_peers.go; go build -o "$OUT/go-peers" tests/bench/go_peers.go"#
    );
    show(shell(&prefix, &script).env("OUT", target().join("release")))
}
