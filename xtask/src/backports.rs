//! Debian's backports, through a sources list and a state folder of our own. The host's stay as they are.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use wsmp_testbed::run;

use crate::shell::{command, target};

/// An apt that knows some suites of the host's Debian mirror, and nothing else.
pub struct Apt {
    settings: PathBuf,
}

/// The host's mirror, and the code name of its release.
fn host_archive() -> Result<(String, String)> {
    let list = || {
        let mut targets = command("apt-get", "indextargets --format");
        let targets = run(targets.args(["$(REPO_URI) $(CODENAME)", "Label: Debian"])).ok()?;
        let mut lines = targets.lines().filter_map(|line| line.split_once(' '));
        let (mirror, release) = lines.find(|(_, release)| !release.contains('-'))?;
        Some((mirror.to_owned(), release.to_owned()))
    };
    let updated = || {
        let _ = run(&mut command("apt-get", "update -qq"));
        list()
    };
    list().or_else(updated).context("apt has no Debian archive among its sources")
}

impl Apt {
    /// For the host's own release and its backports, whose name it also returns.
    pub fn with_own_backports() -> Result<(Self, String)> {
        let (mirror, release) = host_archive()?;
        let backports = format!("{release}-backports");
        Ok((Self::new(&mirror, &[&release, &backports])?, backports))
    }

    /// For one suite, to download from.
    pub fn of_suite(suite: &str) -> Result<Self> {
        Self::new(&host_archive()?.0, &[suite])
    }

    fn new(mirror: &str, suites: &[&str]) -> Result<Self> {
        let folder = target().join("apt").join(suites.join("+"));
        for part in ["lists/partial", "cache/archives/partial", "sources.list.d"] {
            std::fs::create_dir_all(folder.join(part))?;
        }
        let keys = "signed-by=/usr/share/keyrings/debian-archive-keyring.gpg";
        let source = |suite| format!("deb [{keys}] {mirror} {suite} main\n");
        std::fs::write(folder.join("sources.list"), suites.iter().map(source).collect::<String>())?;
        let place = folder.display();
        let settings = format!(
            r#"Dir::Etc::SourceList "{place}/sources.list";
               Dir::Etc::SourceParts "{place}/sources.list.d";
               Dir::State::Lists "{place}/lists";
               Dir::Cache "{place}/cache";
            "#
        );
        let apt = Self { settings: folder.join("apt.conf") };
        std::fs::write(&apt.settings, settings)?;
        run(&mut apt.command("apt-get", "update -qq"))?;
        Ok(apt)
    }

    /// `apt-get` or `apt-cache`, with these sources.
    pub fn command(&self, program: &str, arguments: &str) -> Command {
        let mut command = command(program, arguments);
        command.arg("--config-file").arg(&self.settings).env("DEBIAN_FRONTEND", "noninteractive");
        command
    }
}
