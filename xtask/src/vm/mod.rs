//! `cargo xtask vm-test`: the real binary on Debian's cloud kernels, under QEMU's software emulation.

mod guest;
mod scenarios;

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use wsmp_testbed::{is_root, run};

use self::guest::Guest;
use crate::packages::{self, BASE, FAULTS, NETWORK, VM, XDP};
use crate::shell::{cargo, command, show, target};

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Kernel {
    #[value(name = "6.1")]
    Oldest,
    #[value(name = "6.12")]
    Newer,
}

impl Kernel {
    /// Its series, and the Debian 12 package that depends on its latest build.
    fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::Oldest => ("6.1", "linux-image-cloud-amd64"),
            Self::Newer => ("6.12", "linux-image-6.12-cloud-amd64"),
        }
    }

    /// The package is only unpacked: installing it would change how this host boots.
    fn unpack(self) -> Result<PathBuf> {
        let (series, package) = self.names();
        let folder = target().join("vm").join(series);
        if !folder.join("complete").exists() {
            eprintln!("Fetching Linux {series}");
            let _ = std::fs::remove_dir_all(&folder);
            std::fs::create_dir_all(&folder)?;
            let script = format!(
                "fetch() {{ apt-get -qq download $(apt-cache depends {package} | sed -n 's/.*Depends: //p'); }}
                 fetch || {{ apt-get -qq update || true; fetch; }}
                 dpkg-deb --extract linux-image-{series}.*.deb .; rm *.deb; mv boot/vmlinuz-* vmlinuz
                 [ -d lib ] || ln -s usr/lib lib
                 PATH=$PATH:/usr/sbin depmod --basedir . $(ls lib/modules); touch complete"
            );
            run(command("sh", "-ec").arg(script).current_dir(&folder))
                .with_context(|| format!("Linux {series} comes from Debian 12's {package}"))?;
        }
        Ok(folder)
    }
}

pub fn test(kernels: &[Kernel]) -> Result<()> {
    ensure!(is_root(), "the virtual machines need root, for a namespace and its tap device");
    ensure!(cfg!(target_arch = "x86_64"), "the guests are x86-64, and run this host's programs");
    packages::ensure(&[BASE, XDP, NETWORK, FAULTS, VM])?;
    show(&mut cargo("build --locked -p wsmp-cli"))?;
    kernels.iter().try_for_each(|&kernel| test_on(&kernel.unpack()?))
}

fn test_on(kernel: &Path) -> Result<()> {
    let (scratch, wsmp) = (tempfile::tempdir()?, target().join("debug/wsmp"));
    let [node, tree, image] = ["node", "tree", "image"].map(|name| scratch.path().join(name));
    run(command(&wsmp, "init").arg(&node))?;
    let settings = "listen = \"[::]:9767\"\nclient = { timeout = \"60s\", retries = 1000 }\n";
    std::fs::write(node.join("wsmp.toml"), settings)?;
    let mut make = command("sh", "-eu xtask/scripts/initramfs.sh");
    show(make.args([kernel, &wsmp, &node, &tree]).stdout(File::create(&image)?))?;

    let guest = Guest::boot(&kernel.join("vmlinuz"), &image, &scratch.path().join("console"))?;
    println!("Linux {}", guest.sh("uname -r")?.trim());
    scenarios::all(&guest, &wsmp, &node).with_context(|| guest.diagnosis())
}
