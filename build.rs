//! Has the linker put the functions that planning runs side by side.
//!
//! A plan runs a little of many functions. Scattered over the library, each costs a new connection
//! a page fault, and one that was idle a miss in address translation.

use std::path::Path;
use std::{env, fs};

const FUNCTIONS: &str = "src/hot_functions.txt";

fn main() -> std::io::Result<()> {
    println!("cargo::rerun-if-changed={FUNCTIONS}");
    if !linker_takes_scripts() {
        return Ok(());
    }
    // Each function has a section of its own, named for its symbol, which ends in a hash.
    let sections: String = fs::read_to_string(FUNCTIONS)?
        .lines()
        .filter(|line| !line.starts_with('#'))
        .map(|symbol| format!("*(.text.{symbol}*)\n"))
        .collect();
    let script = Path::new(&variable("OUT_DIR")).join("hot_functions.ld");
    fs::write(
        &script,
        format!("SECTIONS {{ .text.hot : {{\n{sections}}} }} INSERT BEFORE .text;\n"),
    )?;
    println!("cargo::rustc-cdylib-link-arg=-T{}", script.display());
    Ok(())
}

/// Rust's default linkers on Linux do. One that the user chose may not.
fn linker_takes_scripts() -> bool {
    let flags = variable("CARGO_ENCODED_RUSTFLAGS");
    variable("CARGO_CFG_TARGET_OS") == "linux"
        && variable("RUSTC_LINKER").is_empty()
        && !["linker", "fuse-ld", "ld-path"]
            .iter()
            .any(|option| flags.contains(option))
}

fn variable(name: &str) -> String {
    env::var(name).unwrap_or_default()
}
