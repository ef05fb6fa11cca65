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
        if layer.is_dir() && !NOT_LAYERS.iter().any(|name| layer.ends_with(name)) {
            files.extend(walk(&layer)?);
        }
    }
    files.extend(replacements(&root.join("preload"), target)?);
    Ok(files)
}

/// The files that replace functions of libc: those of libpoolalloc.so if there will be a loader, and
/// otherwise those of libpoolalloc.a. The hooks are taken even where `malloc` stays libc's, as
/// through them the library learns of threads, sandboxes and changes of identity.
fn replacements(preload: &Path, target: &Target) -> Result<Vec<PathBuf>> {
    watch(preload);
    let lists = fs::read_to_string(preload.join("CMakeLists.txt"))?;
    let mut files = Vec::new();
    for kind in ["", if target.static_libc { "_static" } else { "_shared" }] {
        let start = format!("add_library(poolalloc_symbols{kind} OBJECT");
        let (names, _) = lists
            .split_once(&start)
            .and_then(|(_, rest)| rest.split_once(')'))
            .ok_or(format!("preload/CMakeLists.txt lacks '{start}'"))?;
        files.extend(
            names.split_whitespace().filter(|name| is_wanted(name)).map(|name| preload.join(name)),
        );
    }
    Ok(files)
}

fn is_wanted(name: &str) -> bool {
    // The C++ runtime's own `new` calls `malloc`, and a Rust program seldom links that runtime.
    let for_cxx = name.starts_with("operators") || name.starts_with("cxx_");
    !for_cxx && (!name.contains("malloc") || !from_cargo("CARGO_FEATURE_MALLOC").is_empty())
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

fn watch(folder: &Path) {
    println!("cargo:rerun-if-changed={}", folder.display());
}
