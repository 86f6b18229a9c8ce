//! Release 1, taken from git and built once, for the tests that hold today's code to it.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use wsmp_testbed::run;

use crate::shell::{cargo, command, root, show, target};

const COMMIT: &str = "36bdeb25cd30180051e163ebdf7c2a85cff7dade";

pub struct Release {
    pub source: PathBuf,
    pub binary: PathBuf,
}

pub fn build() -> Result<Release> {
    let folder = target().join("release-1");
    let release = Release { source: folder.join("source"), binary: folder.join("wsmp") };
    if release.binary.exists() {
        return Ok(release);
    }
    eprintln!("Building release 1");
    fs::create_dir_all(&release.source)?;
    let archive = folder.join("source.tar");
    run(command("git", &format!("archive {COMMIT} --output")).arg(&archive))
        .context("release 1 is not in this clone; `git fetch --unshallow` gets it")?;
    run(command("tar", "--extract --file").arg(&archive).current_dir(&release.source))?;

    // It shares the dependencies that today's tests have built, given their profile. Under today's version number, cargo
    // would take its own crates for today's too.
    let manifest = release.source.join("Cargo.toml");
    let text = fs::read_to_string(&manifest)?;
    let text = text.replacen("version = \"0.1.0\"", "version = \"0.1.0+release.1\"", 1);
    let today = fs::read_to_string(root().join("Cargo.toml"))?;
    let profile =
        |text: &str| text.find("[profile.dev]").context("a manifest has no [profile.dev]");
    fs::write(manifest, [&text[..profile(&text)?], &today[profile(&today)?..]].concat())?;
    // With an example, dependencies have the features that they have in the tests.
    let mut build = cargo("build --workspace --bin wsmp --example libranet_echo");
    build.env("CARGO_BUILD_BUILD_DIR", target()).env("CARGO_TARGET_DIR", &folder);
    show(build.current_dir(&release.source))?;
    fs::rename(folder.join("debug/wsmp"), &release.binary)?;
    Ok(release)
}
