//! `cargo xtask arm64`: build for aarch64, and test that build under QEMU's emulation.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Result, ensure};
use wsmp_testbed::{Process, run, wait_for};

use crate::packages::{self, ARM64, BASE, XDP};
use crate::shell::{cargo, command, show, target};

const TARGET: &str = "aarch64-unknown-linux-gnu";
/// The simulator's long runs take too long under emulation, and have no code of one processor's.
const SKIPPED: &str = "--skip sim::";

pub fn test() -> Result<()> {
    packages::ensure(&[BASE, XDP, ARM64])?;
    let libraries = libraries()?;
    let emulator = format!(
        "qemu-aarch64 -L /usr/aarch64-linux-gnu -E LD_LIBRARY_PATH={}",
        libraries.display()
    );
    run(&mut command("rustup", &format!("target add {TARGET}")))?;
    let cross = |task: &str, arguments: &str| {
        let mut cargo = cargo(&format!("{task} --locked --target {TARGET} {arguments}"));
        let setting = |name| format!("CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_{name}");
        cargo.env(setting("LINKER"), "aarch64-linux-gnu-gcc").env(setting("RUNNER"), &emulator);
        cargo.env(setting("RUSTFLAGS"), format!("-L {}", libraries.display()));
        // libxdp compiles BPF programs of its own and embeds them, with whatever these name.
        cargo.env("LD", "aarch64-linux-gnu-ld").env("OBJCOPY", "aarch64-linux-gnu-objcopy");
        cargo.env("C_INCLUDE_PATH", "/usr/aarch64-linux-gnu/include");
        cargo
    };
    // One selection for both, so that no dependency is built twice.
    let selection = "-p wsmp-cli -p wsmp-protocol";
    show(&mut cross("build", selection))?;
    show(&mut cross("test", &format!("{selection} --lib -- {SKIPPED}")))?;
    show(&mut cargo("build --locked --workspace --bins --examples"))?;
    let built = target().join(TARGET);
    calls(&format!("{emulator} {}", built.join("debug/wsmp").display()))
}

/// Has the emulated `wsmp` and this host's call each other, with certificates and each cipher.
fn calls(emulated: &str) -> Result<()> {
    let native = target().join("debug/wsmp").display().to_string();
    let node = tempfile::tempdir()?;
    let wsmp = |program: &str, arguments: &str| -> Command {
        let mut shell = command("sh", "-c");
        shell
            .arg(format!("exec {program} {arguments}"))
            .current_dir(&node)
            .env_remove("WSMP_CONFIG");
        shell
    };
    for step in ["init .", "cert init shop.example", "cert issue node --out ."] {
        run(&mut wsmp(emulated, step))?;
    }
    let request = "arm64 ".repeat(50_000);
    std::fs::write(node.path().join("request"), &request)?;
    for cipher in ["aegis-256", "aes-256-gcm"] {
        let settings = format!(
            "listen = '127.0.0.1:0'\ntransport.ciphers = ['{cipher}']\nclient.timeout = '60s'
             certificate = {{ chain = 'svid.pem', key = 'svid.key', trust = 'bundle.pem', required = true }}"
        );
        std::fs::write(node.path().join("wsmp.toml"), settings)?;
        for (server, client, way) in [(&*native, emulated, "from"), (emulated, &*native, "to")] {
            let mut server = Process::spawn(wsmp(server, "serve").stderr(Stdio::null()))?;
            wait_for("the node", || run(&mut wsmp(&native, "status")).is_ok())?;
            let status: serde_json::Value =
                serde_json::from_str(&run(&mut wsmp(&native, "status --json"))?)?;
            let reply =
                run(&mut wsmp(client, &format!("call {} --file request", status["listen"])))?;
            ensure!(
                reply == request && server.stop("SIGTERM")?.success(),
                "the call {way} arm64 has failed"
            );
            println!("ok: a call {way} arm64, with {cipher}");
        }
    }
    Ok(())
}

/// A folder with Debian's libelf and zlib for arm64, which the XDP back end links to.
fn libraries() -> Result<PathBuf> {
    let system = target().join("tools/arm64");
    let folder = system.join("libraries");
    if !folder.exists() {
        let script = "rm -rf $0
            mmdebstrap --quiet --variant=extract --architectures=arm64 --include=libelf1,zlib1g bookworm $0
            cd $0; mkdir part; cp -L usr/lib/*/libelf.so.1 $(find . -name libz.so.1) part
            ln -s libelf.so.1 part/libelf.so; ln -s libz.so.1 part/libz.so; mv part libraries";
        run(command("sh", "-ec").arg(script).arg(system))?;
    }
    Ok(folder)
}
