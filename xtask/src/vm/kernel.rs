//! Debian's kernels. They are only unpacked: installing one would change how this host boots.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use wsmp_testbed::run;

use crate::backports::Apt;
use crate::shell::{command, target};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Kernel {
    #[value(name = "6.1")]
    Oldest,
    #[value(name = "6.12")]
    Newer,
    /// The long-term kernel with zero-copy on igb and virtio-net
    #[value(name = "6.18")]
    ZeroCopy,
    /// The newest in Debian 13's backports
    Newest,
}

impl Kernel {
    pub fn has_zero_copy(self) -> bool {
        matches!(self, Self::ZeroCopy | Self::Newest)
    }

    /// What the name of its package begins with.
    fn prefix(self) -> &'static str {
        match self {
            Self::Oldest => "linux-image-6.1.",
            Self::Newer => "linux-image-6.12.",
            Self::ZeroCopy => "linux-image-6.18.",
            Self::Newest => "linux-image-",
        }
    }

    /// A folder with the latest build's `vmlinuz` and `lib/modules`.
    pub fn unpack(self) -> Result<PathBuf> {
        // The cloud flavour is a quarter of the size, and has no igb.
        let (suite, flavour) = match self {
            Self::Oldest => ("bookworm", "-cloud-amd64"),
            Self::Newer => ("trixie", "-cloud-amd64"),
            Self::ZeroCopy | Self::Newest => ("trixie-backports", "+deb13-amd64"),
        };
        let apt = Apt::of_suite(suite)?;
        let names = run(&mut apt.command("apt-cache", &format!("pkgnames {}", self.prefix())))?;
        let numbers = |name: &&str| -> Vec<u32> {
            name.split(|c: char| !c.is_ascii_digit()).filter_map(|part| part.parse().ok()).collect()
        };
        let releases = names.lines().filter_map(|name| name.strip_prefix("linux-image-"));
        let release = releases.filter(|release| release.ends_with(flavour)).max_by_key(numbers);
        let release = release.with_context(|| format!("{suite} has no {}*", self.prefix()))?;

        let folder = target().join("vm").join(release);
        if folder.join("complete").exists() {
            return Ok(folder);
        }
        eprintln!("Fetching Linux {release}");
        let _ = std::fs::remove_dir_all(&folder);
        std::fs::create_dir_all(&folder)?;
        // From 6.19, the image is an empty package that depends on the others.
        let all = run(&mut apt.command("apt-cache", "pkgnames linux-"))?;
        let parts = ["image", "binary", "modules"].map(|part| format!("linux-{part}-{release}"));
        let parts = parts.iter().filter(|&part| all.lines().any(|name| name == part));
        let in_folder = |command: &mut Command| run(command.current_dir(&folder));
        in_folder(apt.command("apt-get", "download -qq").args(parts))?;
        in_folder(command("sh", "-ec").arg(format!(
            "for part in *.deb; do dpkg-deb --extract $part .; rm $part; done
             [ -d lib ] || ln -s usr/lib lib
             cp $(find . -type f -name 'vmlinuz*' | head -1) vmlinuz
             PATH=$PATH:/usr/sbin depmod --basedir . {release}; touch complete"
        )))?;
        Ok(folder)
    }
}
