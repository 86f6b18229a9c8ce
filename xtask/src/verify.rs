//! `cargo xtask verify`: Verifpal's search for attacks on the models of the handshakes.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use wsmp_testbed::run;

use crate::shell::{cargo, command, root, show, target};

/// Verifpal is under the GPL, so it is run as a program and never linked.
const VERIFPAL: &str = "verifpal@1.3.6";

/// A model in `tests/models`, as it is or with one defence taken out.
struct Case {
    model: &'static str,
    what: &'static str,
    /// Each text with what replaces it.
    edits: &'static [(&'static str, &'static str)],
    /// For each query in turn, its kind and then 1 if it must be broken.
    verdicts: &'static str,
}

const CASES: &[Case] = &[
    Case { model: "outer", what: "as it is", edits: &[], verdicts: "c0c0a0a0" },
    // The search finds less in a model with a later leak, so each is also tried without.
    Case {
        model: "outer",
        what: "with no leak",
        edits: &[("leaks psk", "")],
        verdicts: "c0c0a0a0",
    },
    Case {
        model: "outer",
        what: "without X25519, it has no forward secrecy",
        edits: &[("DH_KEX(gx, y)", "nil"), ("DH_KEX(gy, x)", "nil")],
        verdicts: "c1c1a0a0",
    },
    Case {
        model: "outer",
        what: "against a holder of the key, nothing holds",
        edits: &[("knows private psk", "knows public psk"), ("leaks psk", "")],
        verdicts: "c1c1a1a1",
    },
    Case { model: "certificates", what: "as it is", edits: &[], verdicts: "c0c0a0a0e0" },
    Case {
        model: "certificates",
        what: "with no leak",
        edits: &[("leaks client_key, x, a", ""), ("leaks server_key, y, b", "")],
        verdicts: "c0c0a0a0e0",
    },
    Case {
        model: "certificates",
        what: "without the client's check, anyone can be the server",
        edits: &[("server_signature)?", "server_signature)")],
        verdicts: "c1c0a0a1e1",
    },
    Case {
        model: "certificates",
        what: "without the server's check, anyone can be the client",
        edits: &[("client_signature)?", "client_signature)")],
        verdicts: "c0c1a1a0e1",
    },
    Case {
        model: "certificates",
        what: "without keys from the exporter, a relay reads and forges calls",
        edits: &[("salt_c, exported_c", "salt_c"), ("salt_s, exported_s", "salt_s")],
        verdicts: "c1c1a1a1e1",
    },
    Case {
        model: "certificates",
        what: "without the salt, the inner handshake is not bound to the outer",
        edits: &[("salt_c, exported_c", "exported_c"), ("salt_s, exported_s", "exported_s")],
        verdicts: "c0c0a0a0e1",
    },
    Case {
        model: "certificates",
        what: "without ML-KEM, breaking X25519 later reveals the calls",
        edits: &[
            ("kem_secret_c, transcript", "transcript"),
            ("kem_secret_s, transcript", "transcript"),
        ],
        verdicts: "c1c1a0a0e0",
    },
];

pub fn verify() -> Result<()> {
    let verifpal = install()?;
    let mut surprises = 0;
    for case in CASES {
        let verdicts = analyse(&verifpal, case)?;
        let is_expected = verdicts == case.verdicts;
        println!(
            "{}: {}: {} ({verdicts})",
            if is_expected { "ok" } else { "FAILED" },
            case.model,
            case.what
        );
        surprises += usize::from(!is_expected);
    }
    ensure!(surprises == 0, "{surprises} case(s) had other verdicts than expected");
    Ok(())
}

fn install() -> Result<PathBuf> {
    let folder = target().join("tools").join(VERIFPAL);
    let program = folder.join("bin/verifpal");
    if !program.exists() {
        let mut install = cargo(&format!("install --locked --ignore-rust-version {VERIFPAL}"));
        // Its own release profile takes minutes to link.
        install.env("CARGO_PROFILE_RELEASE_LTO", "off").env("CARGO_PROFILE_RELEASE_OPT_LEVEL", "1");
        show(install.env_remove("CARGO_TARGET_DIR").arg("--root").arg(&folder))?;
    }
    Ok(program)
}

fn analyse(verifpal: &Path, case: &Case) -> Result<String> {
    let name = format!("{}.vp", case.model);
    let mut model = fs::read_to_string(root().join("tests/models").join(&name))?;
    for (old, new) in case.edits {
        ensure!(model.contains(old), "{name} does not have `{old}`");
        model = model.replace(old, new);
    }
    let scratch = tempfile::tempdir()?;
    fs::write(scratch.path().join(&name), model)?;
    let output =
        run(command(verifpal, "verify --quiet --result-code").arg(scratch.path().join(name)))?;
    Ok(output.lines().last().unwrap_or_default().to_owned())
}
