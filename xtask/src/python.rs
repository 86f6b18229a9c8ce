//! Building and testing the Python package.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use wsmp_testbed::run;

use crate::shell::{command, root, show, target};

/// What the first program in the manual prints.
const GREETING: &str = "b'hello, world'";

/// Puts the sources beside the module that `profile` has built. Returns the folder, for `PYTHONPATH`.
pub fn stage(profile: &str) -> Result<PathBuf> {
    let built = target().join(profile);
    let folder = built.join("python");
    let script = "rm -rf \"$1\"; mkdir -p \"$1\"; cp -r python/wsmp \"$1\"; ln \"$2\" \"$1/wsmp/_native.abi3.so\"";
    run(command("sh", "-ec")
        .args([script, "stage"])
        .arg(&folder)
        .arg(built.join("libwsmp_native.so")))?;
    Ok(folder)
}

/// The workspace has been built.
pub fn test(python: &Path) -> Result<()> {
    let mut tests = command(python, "-m pytest --quiet -p no:cacheprovider python/tests");
    show(tests.env("PYTHONPATH", stage("debug")?).env("WSMP_BIN", target().join("debug/wsmp")))
}

/// Has maturin build as cargo does here, and fail if it should need clang.
fn build_environment(debug: bool) -> [(&'static str, PathBuf); 3] {
    let arguments = if debug { "--profile dev" } else { "" };
    [
        ("CARGO_TARGET_DIR", target()),
        ("MATURIN_PEP517_ARGS", arguments.into()),
        ("CLANG", "false".into()),
    ]
}

/// Builds the wheel into `folder`.
pub fn wheel(python: &Path, folder: &Path, debug: bool) -> Result<PathBuf> {
    let scratch = tempfile::tempdir()?;
    let mut build = command(python, "-m maturin build --manifest-path python/Cargo.toml --strip");
    build.args(["--profile", if debug { "dev" } else { "release" }, "--out"]).arg(scratch.path());
    show(build.envs(build_environment(debug)))?;
    let made = fs::read_dir(scratch.path())?.next().context("maturin made no wheel")??;
    let wheel = folder.join(made.file_name());
    fs::copy(made.path(), &wheel)?;
    Ok(wheel)
}

/// Installs `wheel`, and then from git, each in a fresh environment, and runs the manual's programs there.
pub fn try_out(wheel: &Path, binary: &Path, debug: bool) -> Result<()> {
    let from_git = format!("git+file://{}#subdirectory=python", root().display());
    for source in [wheel, Path::new(&from_git)] {
        let scratch = tempfile::tempdir()?;
        let inside = |program: &Path, arguments| {
            let mut command = command(program, arguments);
            command.current_dir(scratch.path()).env_remove("PYTHONPATH");
            command
        };
        let python = scratch.path().join("venv/bin/python");
        run(&mut inside(Path::new("python3"), "-m venv venv"))?;
        show(inside(&python, "-m pip install --quiet").arg(source).envs(build_environment(debug)))?;
        run(&mut inside(binary, "init node"))?;
        let guide = fs::read_to_string(root().join("docs/guides/python.md"))?;
        let program = guide.split("```python\n").nth(1).and_then(|rest| rest.split("```").next());
        let printed = run(inside(&python, "-c").arg(program.context("the guide has no program")?))?;
        ensure!(printed.trim() == GREETING, "the guide's program printed {printed:?}");
        run(inside(&python, "").arg(root().join("examples/python/greeter.py")))?;
    }
    Ok(())
}
