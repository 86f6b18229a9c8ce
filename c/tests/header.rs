//! The header must say what the library has. With `WSMP_WRITE_HEADER` set, this brings it up to date.

use std::path::Path;

#[test]
fn the_header_is_the_one_that_the_source_gives() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR"));
    let config = cbindgen::Config::from_file(folder.join("cbindgen.toml")).unwrap();
    let builder = cbindgen::Builder::new().with_config(config).with_src(folder.join("src/lib.rs"));
    let mut generated = Vec::new();
    builder.generate().unwrap().write(&mut generated);
    let path = folder.join("include/wsmp.h");
    if std::env::var_os("WSMP_WRITE_HEADER").is_some() {
        std::fs::write(&path, &generated).unwrap();
    }
    assert!(std::fs::read(path).unwrap() == generated, "run this test with WSMP_WRITE_HEADER=1");
}
