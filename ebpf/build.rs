//! Compiles the XDP program with clang.

use std::process::Command;
use std::{env, io};

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed=src/steer.c");
    println!("cargo::rerun-if-env-changed=CLANG");
    let variable = |name| env::var(name).map_err(io::Error::other);
    let clang = variable("CLANG").unwrap_or_else(|_| "clang".to_owned());
    let target = if variable("CARGO_CFG_TARGET_ENDIAN")? == "big" { "bpfeb" } else { "bpfel" };
    // -g makes the BTF that describes the maps.
    let status = Command::new(&clang)
        .args(["-O2", "-g", "-Wall", "-Werror", "-fdebug-compilation-dir=.", "-target", target])
        .args(["-c", "src/steer.c", "-o", &format!("{}/steer.o", variable("OUT_DIR")?)])
        .status();
    match status {
        Ok(status) if status.success() => {}
        Ok(status) => println!("cargo::error={clang} could not compile the XDP program ({status})"),
        Err(error) => println!(
            "cargo::error=the XDP program needs clang ({error}); install it, or build without the `xdp` feature"
        ),
    }
    Ok(())
}
