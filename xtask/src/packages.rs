//! What must be on the machine, and getting it there.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use wsmp_testbed::{is_root, run};

use crate::backports::Apt;
use crate::shell::{command, root, show, target};

/// A Debian package, and a shell command that succeeds when its part is present.
pub type Package = (&'static str, &'static str);

/// For any build: AWS-LC is C.
pub const BASE: &[Package] = &[("build-essential", "command -v cc && command -v make")];
/// For the XDP program, and for libxdp and libbpf under xsk-rs.
pub const XDP: &[Package] = &[
    ("clang", "command -v clang"),
    ("m4", "command -v m4"),
    ("pkg-config", "command -v pkg-config"),
    ("libelf-dev", "echo '#include <libelf.h>' | cc -E -"),
    ("zlib1g-dev", "echo '#include <zlib.h>' | cc -E -"),
];
/// For making namespaces.
pub const NETWORK: &[Package] = &[
    ("iproute2", "command -v ip"),
    (
        "util-linux",
        "command -v nsenter && command -v setpriv && command -v chrt && command -v taskset",
    ),
];
/// For shaping and probing them.
pub const FAULTS: &[Package] = &[
    ("ethtool", "command -v ethtool"),
    ("nftables", "command -v nft"),
    ("iputils-ping", "command -v ping"),
];
/// For following names as they change.
pub const DNS: &[Package] =
    &[("dnsmasq-base", "command -v dnsmasq"), ("mount", "command -v mount")];
/// For calling through the HTTP bridge.
pub const CURL: &[Package] = &[("curl", "command -v curl")];
/// For making certificates as others do.
pub const OPENSSL: &[Package] = &[("openssl", "command -v openssl")];
/// For comparing a Node server behind the HTTP bridge with one that is called directly.
pub const NODE: &[Package] = &[("nodejs", "command -v node")];
/// For running Redis through tunnels. This package has its server too, and does not start it.
pub const REDIS: &[Package] = &[("redis-tools", "command -v redis-check-rdb")];
/// For checking the dissector.
pub const TSHARK: &[Package] = &[("tshark", "command -v tshark")];
/// For making a guest's system out of this one's programs.
pub const VM: &[Package] = &[
    ("busybox-static", "test -x /bin/busybox && ! ldd /bin/busybox"),
    ("cpio", "command -v cpio"),
    ("kmod", "command -v kmod"),
    ("xz-utils", "command -v xz"),
    ("systemd", "test -x /lib/systemd/systemd"),
];
/// For building the Debian package.
pub const DEB: &[Package] = &[("dpkg-dev", "command -v dpkg-shlibdeps")];
/// For installing it and judging its unit.
pub const DEB_TRIAL: &[Package] =
    &[("adduser", "test -x /usr/sbin/adduser"), ("systemd", "command -v systemd-analyze")];
/// For building an image with no registry, and running it.
pub const CONTAINERS: &[Package] = &[
    ("podman", "command -v podman"),
    ("runc", "command -v runc"),
    ("mmdebstrap", "command -v mmdebstrap"),
];
/// For building for aarch64, and running the result.
pub const ARM64: &[Package] = &[
    ("gcc-aarch64-linux-gnu", "command -v aarch64-linux-gnu-gcc"),
    ("libc6-dev-arm64-cross", "test -e /usr/aarch64-linux-gnu/include/stdio.h"),
    ("qemu-user", "command -v qemu-aarch64"),
    ("mmdebstrap", "command -v mmdebstrap"),
];
/// For the C library's users, and the Go package.
pub const C_AND_GO: &[Package] = &[
    ("g++", "command -v c++"),
    ("pkg-config", "command -v pkg-config"),
    ("golang-go", "command -v go && command -v gofmt"),
];
pub const PYTHON: &[Package] = &[("python3-venv", "python3 -c 'import ensurepip'")];

const INSTALL: &str = "install -qq --no-install-recommends -o DPkg::Lock::Timeout=300";

fn missing(groups: &[&[Package]]) -> Vec<&'static str> {
    let absent = groups
        .concat()
        .into_iter()
        .filter(|(_, probe)| run(command("sh", "-c").arg(probe)).is_err());
    absent.map(|(name, _)| name).collect()
}

/// Installs what is missing if we are root on a system with apt, and otherwise names it.
pub fn ensure(groups: &[&[Package]]) -> Result<()> {
    let names = missing(groups).join(" ");
    if names.is_empty() {
        return Ok(());
    }
    let can_install = is_root() && run(&mut command("apt-get", "--version")).is_ok();
    ensure!(
        can_install,
        "these packages are missing (by their Debian names): sudo apt-get install {names}"
    );
    eprintln!("Installing {names}");
    // One broken source fails the update, and the packages may well be in the others.
    let _ = show(&mut command("apt-get", "update -qq"));
    run(command("apt-get", &format!("{INSTALL} {names}")).env("DEBIAN_FRONTEND", "noninteractive"))?;
    let left = missing(groups);
    ensure!(left.is_empty(), "{} is installed but not on PATH", left.join(", "));
    Ok(())
}

/// QEMU 10 or later, for its igb. Debian 12 has it in its backports.
pub fn qemu() -> Result<()> {
    let is_recent = || {
        let version = run(&mut command("qemu-system-x86_64", "--version")).unwrap_or_default();
        let major = version.split([' ', '.']).find_map(|word| word.parse::<u32>().ok());
        major >= Some(10)
    };
    let install = || {
        eprintln!("Installing qemu-system-x86 from backports");
        let (apt, suite) = Apt::with_own_backports()?;
        run(&mut apt.command("apt-get", &format!("{INSTALL} -t {suite} qemu-system-x86")))?;
        ensure!(is_recent(), "{suite} has an older one");
        Ok(())
    };
    if is_recent() {
        Ok(())
    } else {
        install().context("QEMU 10 or later is needed (qemu-system-x86)")
    }
}

/// The Prometheus server, and promtool.
pub fn prometheus() -> Result<[PathBuf; 2]> {
    Ok([unpacked("prometheus", "usr/bin/prometheus")?, unpacked("prometheus", "usr/bin/promtool")?])
}

/// For comparing nginx behind the HTTP bridge, and in front of it, with a direct connection.
pub fn nginx() -> Result<PathBuf> {
    unpacked("nginx", "usr/sbin/nginx")
}

/// The folder of Postgres's programs. Installing its package would start a server.
pub fn postgres() -> Result<PathBuf> {
    ensure(&[&[
        ("libpq5", "/sbin/ldconfig -p | grep -q libpq.so"),
        ("libxml2", "/sbin/ldconfig -p | grep -q libxml2.so"),
        ("tzdata", "test -d /usr/share/zoneinfo"),
    ]])?;
    let folder = target().join("tools/postgres");
    if !folder.join("bin").exists() {
        std::fs::create_dir_all(&folder)?;
        let script = "apt-cache show postgresql >/dev/null 2>&1 || apt-get -qq update
             package=$(apt-cache depends postgresql | grep -o -m1 'postgresql-[0-9][0-9]*')
             apt-get -qq download $package || { apt-get -qq update; apt-get -qq download $package; }
             dpkg-deb -x postgresql-*.deb .; rm postgresql-*.deb; ln -s usr/lib/postgresql/*/bin bin";
        run(command("sh", "-ec").arg(script).current_dir(&folder))
            .context("Postgres is missing; Debian has it in the package postgresql")?;
    }
    Ok(folder.join("bin"))
}

/// For comparing with two proxies.
pub fn haproxy() -> Result<PathBuf> {
    ensure(&[&[
        ("liblua5.3-0", "/sbin/ldconfig -p | grep -q liblua5.3"),
        ("libopentracing-c-wrapper0", "/sbin/ldconfig -p | grep -q libopentracing-c"),
    ]])?;
    unpacked("haproxy", "usr/sbin/haproxy")
}

/// The folder `name`, with these packages of conda-forge in it.
pub fn conda(name: &str, packages: &str) -> Result<PathBuf> {
    let folder = target().join("tools").join(name);
    if !folder.join("conda-meta/history").exists() {
        let create = format!(
            "create --quiet --yes --override-channels --channel conda-forge {packages} --prefix"
        );
        run(command("micromamba", &create).arg(&folder)).with_context(|| {
            format!("micromamba is needed, to get `{packages}` from conda-forge")
        })?;
    }
    Ok(folder)
}

/// One program of a package whose installation would start a server.
fn unpacked(package: &str, file: &str) -> Result<PathBuf> {
    let folder = target().join("tools");
    let name = file.rsplit('/').next().unwrap_or(file);
    if run(command("sh", "-c").arg(format!("command -v {name}"))).is_ok() {
        return Ok(name.into());
    }
    if !folder.join(file).exists() {
        std::fs::create_dir_all(&folder)?;
        let download = format!("apt-get -qq download {package}");
        let script = format!(
            "{download} || {{ apt-get -qq update; {download}; }}
             dpkg-deb --fsys-tarfile {package}_*.deb | tar -x ./{file}; rm {package}_*.deb"
        );
        run(command("sh", "-ec").arg(script).current_dir(&folder)).with_context(|| {
            format!("{name} is missing; Debian has it in the package {package}")
        })?;
    }
    Ok(folder.join(file))
}

/// The interpreter of a virtual environment that holds `requirements-dev.txt`.
pub fn python() -> Result<PathBuf> {
    ensure(&[PYTHON])?;
    let venv = target().join("venv");
    let wanted = std::fs::read(root().join("requirements-dev.txt"))?;
    let python = venv.join("bin/python");
    let stamp = venv.join("installed.txt");
    if std::fs::read(&stamp).ok().as_ref() != Some(&wanted) || !python.exists() {
        show(command("python3", "-m venv --clear").arg(&venv))?;
        show(&mut command(&python, "-m pip install --quiet --requirement requirements-dev.txt"))
            .context("cannot install the Python tools")?;
        std::fs::write(stamp, wanted)?;
    }
    Ok(python)
}
