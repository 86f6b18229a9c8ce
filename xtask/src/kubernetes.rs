//! `cargo xtask kubernetes`: the image and the manifests, with a real API server and podman.
//!
//! It needs no registry. Debian's packages stand in for the public images, under those images' names.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use wsmp_testbed::{is_root, run};

use crate::packages::{self, BASE, CONTAINERS, CURL, DNS, NETWORK, OPENSSL, XDP};
use crate::shell::{cargo, command, show, target};

const DEBIAN: &str = "docker.io/library/debian:bookworm-slim";
const REDIS: &str = "docker.io/library/redis:7";
const LIMITS: &str = "--ulimit nofile=4096:4096 --ulimit nproc=4096:4096";

pub fn test() -> Result<()> {
    ensure!(is_root(), "this needs root, for namespaces and containers");
    packages::ensure(&[BASE, XDP, NETWORK, DNS, CURL, OPENSSL, CONTAINERS])?;
    let tools =
        packages::conda("kubernetes", "kubernetes-server=1.34 kubernetes-client=1.34 etcd")?;
    show(&mut cargo("build --locked --workspace --bins --examples"))?;
    let binary = target().join("debug/wsmp");
    let scratch = tempfile::tempdir()?;
    let own = scratch.path().display();
    // Its storage is its own, so the system's images and containers stay as they are.
    let podman = format!(
        "podman --root {own}/storage --runroot {own}/run --tmpdir {own}/tmp --storage-driver vfs \
         --runtime runc --cgroup-manager cgroupfs --events-backend none"
    );
    let base = base_system()?;
    let script = format!(
        "mkdir -p {own}/stage/out/bin; install -s {binary} {own}/stage/out/bin
         $PODMAN import --quiet {base} {DEBIAN}; $PODMAN tag {DEBIAN} {REDIS}
         $PODMAN build --quiet --pull-never --network host {LIMITS} --build-context build={own}/stage \
             --file deploy/Containerfile --tag wsmp:0.1.0 deploy",
        binary = binary.display(),
        base = base.display(),
    );
    show(command("unshare", "--mount sh -ec").arg(script).env("PODMAN", &podman))?;

    let mut tests = command("unshare", "--net --mount");
    tests
        .arg(packages::python()?)
        .args("-B -m pytest --quiet -p no:cacheprovider tests/kubernetes".split(' '));
    let path = format!("{}:{}", tools.join("bin").display(), std::env::var("PATH")?);
    show(tests.env("PODMAN", podman).env("WSMP_BIN", binary).env("PATH", path))
}

/// An archive of a minimal Debian with Redis.
fn base_system() -> Result<PathBuf> {
    let archive = target().join("tools/bookworm.tar");
    if !archive.exists() {
        let unfinished = archive.with_file_name("bookworm.part.tar");
        let mut make =
            command("mmdebstrap", "--quiet --variant=apt --include=redis-tools bookworm");
        make.arg(&unfinished)
            .arg(r#"--customize-hook=ln -s redis-check-rdb "$1/usr/bin/redis-server""#);
        run(&mut make)?;
        std::fs::rename(unfinished, &archive)?;
    }
    Ok(archive)
}
