//! Tests, lints, the simulator, the fuzzers and the benchmarks.

use anyhow::{Result, ensure};
use wsmp_testbed::{is_root, run};

use crate::packages::{
    self, BASE, C_AND_GO, CURL, DNS, FAULTS, NETWORK, NODE, OPENSSL, REDIS, TSHARK, XDP,
};
use crate::shell::{cargo, command, root, show, target};
use crate::{c, python, release};

/// Workspaces that are kept out of the default build.
const APART: [&str; 2] = ["tests/bench", "tests/fuzz"];

pub fn test() -> Result<()> {
    packages::ensure(if is_root() {
        &[BASE, XDP, NETWORK, FAULTS, DNS, TSHARK, CURL, NODE, OPENSSL, REDIS]
    } else {
        &[BASE, XDP, CURL, NODE, OPENSSL, REDIS]
    })?;
    let python = packages::python()?;
    // Tests and the Python package are built together, so that no dependency is built twice.
    show(&mut cargo("build --locked --workspace --lib --bins --tests --examples"))?;
    let releases = release::build_all()?;
    let mut tests = cargo("test --locked --workspace --no-fail-fast");
    let postgres = packages::postgres()?;
    tests.env("WSMP_PYTHON", &python).env("POSTGRES_BIN", &postgres);
    tests.envs(["PROMETHEUS", "PROMTOOL"].into_iter().zip(packages::prometheus()?));
    for release in &releases {
        tests.env(format!("WSMP_RELEASE_{}", release.number), &release.binary);
    }
    show(&mut tests)?;
    python::test(&python)?;
    c::test()?;
    let mut comparison = command(
        &python,
        "-B -m pytest --quiet -p no:cacheprovider daemon/gateway/tests/comparison",
    );
    comparison.env("POSTGRES_BIN", postgres);
    show(comparison.env("NGINX", packages::nginx()?).env("WSMP_BIN", target().join("debug/wsmp")))?;
    // Today's Python client, and then release 1's as it was, both against today's server.
    [&root().join("tests"), &releases[0].source].into_iter().try_for_each(|folder| {
        let mut tests = command(&python, "-m unittest discover -s conformance");
        show(tests.current_dir(folder).env("WSMP_BIN", target().join("debug/wsmp")))
    })
}

pub fn lint() -> Result<()> {
    packages::ensure(&[BASE, XDP])?;
    for workspace in ["."].iter().chain(&APART) {
        show(&mut cargo(&format!("fmt --manifest-path {workspace}/Cargo.toml --all --check")))?;
        show(&mut cargo(&format!(
            "clippy --locked --manifest-path {workspace}/Cargo.toml --workspace --all-targets -- -D warnings"
        )))?;
    }
    // A library user's build, with the other cipher. Without `xdp` it must not need clang.
    show(
        cargo(
            "clippy --locked -p wsmp-cli --no-default-features --features aes-gcm -- -D warnings",
        )
        .env("CLANG", "false"),
    )?;
    let tree = run(&mut cargo("tree --locked -p wsmp --edges normal,build --prefix none"))?;
    ensure!(
        !tree.contains("bindgen") && !tree.contains("wsmp-ebpf"),
        "the library needs clang without its `xdp` feature"
    );
    ensure!(!tree.contains("tokio"), "the library needs tokio without its `tokio` feature");
    show(
        cargo("doc --locked -p wsmp -p wsmp-tonic --no-deps --features wsmp/tower")
            .env("RUSTDOCFLAGS", "-D warnings"),
    )?;

    packages::ensure(&[C_AND_GO])?;
    let unformatted = run(&mut command("gofmt", "-d go tests/bench/go_peers.go"))?;
    ensure!(unformatted.is_empty(), "gofmt would change this:\n{unformatted}");
    show(&mut command(
        "cc",
        &format!("{} -fsyntax-only -I c/include go/batch.c tests/bench/c_peer.c", c::WARNINGS),
    ))?;

    let python = packages::python()?;
    let tool = |name, arguments| show(&mut command(python.with_file_name(name), arguments));
    tool(
        "kubernetes-validate",
        "--strict deploy/kubernetes/sidecar.yaml deploy/kubernetes/xdp.yaml",
    )?;
    // Debian's archive drops old versions, so pinning them (DL3008) would break the build.
    tool("hadolint", "--ignore DL3008 deploy/Containerfile")?;
    ["-m ruff check", "-m ruff format --check", "-m mypy"]
        .iter()
        .try_for_each(|tool| show(&mut command(&python, tool)))
}

pub fn sim(first: u64, seeds: u64) -> Result<()> {
    packages::ensure(&[BASE])?;
    let mut test = cargo("test --locked -p wsmp-protocol --lib every_seed_keeps_every_promise");
    show(test.env("WSMP_SIM_FIRST", first.to_string()).env("WSMP_SIM_SEEDS", seeds.to_string()))
}

pub fn fuzz(seconds: u32, mut targets: Vec<String>) -> Result<()> {
    packages::ensure(&[BASE, &[("g++", "command -v c++")]])?;
    if run(&mut cargo("fuzz --version")).is_err() {
        show(&mut cargo("install --locked cargo-fuzz"))?;
    }
    if targets.is_empty() {
        targets = run(&mut cargo("fuzz list --fuzz-dir tests/fuzz"))?
            .lines()
            .map(str::to_owned)
            .collect();
    }
    // Sanitizers need a nightly compiler, and the parsers have no `unsafe` for them to check.
    let options = "--fuzz-dir tests/fuzz --sanitizer none --debug-assertions";
    targets.iter().try_for_each(|name| {
        show(&mut cargo(&format!("fuzz run {options} {name} -- -max_total_time={seconds}")))
    })
}

pub fn bench(arguments: &[String]) -> Result<()> {
    packages::ensure(&[BASE, XDP, NETWORK, FAULTS, REDIS])?;
    show(&mut cargo("build --locked --release -p wsmp-cli --bins --examples"))?;
    show(&mut cargo("build --locked --release -p wsmp-python"))?;
    show(&mut cargo("build --locked --release --manifest-path tests/bench/Cargo.toml"))?;
    c::build_peers()?;
    let mut bench = command(target().join("release/wsmp-bench"), "run");
    bench.env("WSMP_PYTHON", packages::python()?).env("PYTHONPATH", python::stage("release")?);
    show(bench.args(arguments).env("HAPROXY", packages::haproxy()?).current_dir(root()))
}
