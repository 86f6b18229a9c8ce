//! `cargo xtask package`: the Debian package and the Python wheel, and a trial of each way of installing.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use wsmp_testbed::{INTERFACE, Lan, is_root, run};

use crate::packages::{self, BASE, DEB, DEB_TRIAL, NETWORK, XDP};
use crate::python;
use crate::shell::{cargo, command, root, show, target};

const VERSION: &str = env!("CARGO_PKG_VERSION");

#[derive(clap::Args)]
pub struct Args {
    /// Use the development profile, which builds much sooner
    #[arg(long)]
    debug: bool,
    /// Then try them, and installs from git, in namespaces that leave this system as it is
    #[arg(long)]
    check: bool,
}

pub fn run_task(Args { debug, check }: Args) -> Result<()> {
    packages::ensure(&[BASE, XDP, DEB])?;
    // The first is what the tests have built already.
    let (selection, profile) = if debug {
        ("--workspace --bins --examples", "debug")
    } else {
        ("-p wsmp-cli --release", "release")
    };
    show(&mut cargo(&format!("build --locked {selection}")))?;
    let binary = target().join(profile).join("wsmp");
    let folder = target().join("package");
    std::fs::create_dir_all(&folder)?;
    let deb = build(&binary, VERSION, &folder)?;
    println!("{}", deb.display());
    let wheel = python::wheel(&packages::python()?, &folder, debug)?;
    println!("{}", wheel.display());
    if check {
        python::try_out(&wheel, &binary, debug)?;
        try_out(&binary, &deb, debug)?;
    }
    Ok(())
}

fn build(binary: &Path, version: &str, folder: &Path) -> Result<PathBuf> {
    let stage = tempfile::tempdir()?;
    let mut script = command("sh", "-eu xtask/scripts/deb.sh");
    let deb = run(script.arg(binary).arg(version).arg(stage.path()).arg(folder))?;
    Ok(deb.trim().into())
}

fn try_out(binary: &Path, deb: &Path, debug: bool) -> Result<()> {
    ensure!(is_root(), "`--check` needs root, for namespaces and XDP");
    packages::ensure(&[NETWORK, DEB_TRIAL])?;
    let scratch = tempfile::tempdir()?;
    let newer = build(binary, &format!("{VERSION}+1"), scratch.path())?;
    let mut install = cargo(if debug { "install --debug" } else { "install" });
    install.args(["--locked", "--git", &format!("file://{}", root().display()), "wsmp-cli"]);
    show(install.arg("--root").arg(scratch.path()).current_dir(scratch.path()))?;

    let lan = Lan::pair()?;
    let mut trial = lan.hosts[0].command("unshare");
    trial.args(["--mount", "sh", "-eu"]).arg(root().join("xtask/scripts/installs.sh"));
    trial.args([deb, &newer, &scratch.path().join("bin/wsmp")]).current_dir(scratch.path());
    trial.env("INTERFACE", INTERFACE).env("ADDRESS", Lan::v4(0).to_string());
    show(trial.env("CLIENT_NET", lan.hosts[1].path()).env_remove("WSMP_CONFIG"))
}
