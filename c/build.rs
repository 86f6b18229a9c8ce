//! Gives the shared library its soname. The number changes only if a released program would break.

fn main() {
    println!("cargo::rustc-cdylib-link-arg=-Wl,-soname,libwsmp.so.1");
}
