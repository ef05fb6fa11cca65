//! Compiles the allocator into a static library, with the C++ compiler and no other tool.

mod archive;
mod compiler;
mod sources;
mod target;

use std::path::PathBuf;
use std::process::ExitCode;
use std::{env, fs};

use compiler::Compiler;
use target::Target;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// A variable of the user's. An empty one counts as unset.
fn setting(name: &str) -> Option<String> {
    println!("cargo:rerun-if-env-changed={name}");
    env::var(name).ok().filter(|value| !value.trim().is_empty())
}

/// A variable that Cargo sets for every build script.
fn from_cargo(name: &str) -> String {
    env::var(name).unwrap_or_default()
}

fn build() -> Result<()> {
    let target = Target::from_cargo()?;
    // Documentation links nothing.
    if setting("DOCS_RS").is_some() {
        return Ok(());
    }
    let root = sources::root()?;
    let files = sources::find(&root, &target)?;
    let out = PathBuf::from(from_cargo("OUT_DIR"));
    let scratch = out.join("objects");
    fs::create_dir_all(&scratch)?;

    let objects = Compiler::find(&target, &root)?.compile_all(&files, &scratch)?;
    archive::write(&out.join("libpoolalloc.a"), &objects)?;
    fs::remove_dir_all(&scratch)?;

    println!("cargo:rustc-link-search=native={}", out.display());
    // Nothing refers to the hooks, the constructors or the note that `poolalloc stats` looks for.
    println!("cargo:rustc-link-lib=static:+whole-archive=poolalloc");
    // DEP_POOLALLOC_INCLUDE, for the C code of a crate that depends on this one.
    println!("cargo:include={}", root.join("include").display());
    Ok(())
}

fn main() -> ExitCode {
    match build() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("poolalloc: {error}");
            ExitCode::FAILURE
        }
    }
}
