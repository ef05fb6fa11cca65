//! Which C++ files make up the library.

use std::fs;
use std::path::{Path, PathBuf};

use crate::target::Target;
use crate::{from_cargo, Result};

/// Folders of src that are no layer of the allocator.
const NOT_LAYERS: [&str; 2] = ["cli", "rust"];

/// The folder that holds src, preload and include. In a checkout, native/ has links to them, which
/// `cargo package` replaces by copies.
pub fn root() -> Result<PathBuf> {
    let include = fs::canonicalize("native/include")
        .map_err(|error| format!("cannot find the C++ sources in native/: {error}"))?;
    Ok(include.with_file_name(""))
}

pub fn find(root: &Path, target: &Target) -> Result<Vec<PathBuf>> {
    watch(&root.join("include"));
    let mut files = walk(Path::new("src"))?;
    for layer in entries(&root.join("src"))? {
        if layer.is_dir() && !NOT_LAYERS.contains(&stem(&layer)) {
            files.extend(walk(&layer)?);
        }
    }
    let symbols = walk(&root.join("preload"))?;
    files.extend(symbols.into_iter().filter(|file| links(stem(file), target)));
    Ok(files)
}

/// Whether a file of preload/ belongs in the program. The hooks do even where `malloc` stays libc's:
/// through them the library learns of threads, sandboxes and changes of identity.
fn links(name: &str, target: &Target) -> bool {
    match name {
        // The C++ runtime's own `new` calls `malloc`, and a Rust program seldom links that runtime.
        _ if name == "operators" || name.starts_with("cxx_") => false,
        _ if name.contains("malloc") => !from_cargo("CARGO_FEATURE_MALLOC").is_empty(),
        "next_none" => target.static_libc,
        // These pass calls on to the next definition, which only a loader can find.
        "next_found" | "threads" | "thread_count" | "selinux" | "exit" => !target.static_libc,
        _ => true,
    }
}

fn walk(folder: &Path) -> Result<Vec<PathBuf>> {
    watch(folder);
    let mut files = Vec::new();
    for entry in entries(folder)? {
        if entry.is_dir() {
            files.extend(walk(&entry)?);
        } else if entry.extension().is_some_and(|suffix| suffix == "cpp") {
            files.push(entry);
        }
    }
    Ok(files)
}

/// Sorted, so that every build links in the same order.
fn entries(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for entry in fs::read_dir(folder).map_err(|error| format!("{}: {error}", folder.display()))? {
        paths.push(entry?.path());
    }
    paths.sort();
    Ok(paths)
}

fn stem(path: &Path) -> &str {
    path.file_stem().and_then(|stem| stem.to_str()).unwrap_or("")
}

fn watch(folder: &Path) {
    println!("cargo:rerun-if-changed={}", folder.display());
}
