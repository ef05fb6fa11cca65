//! Writes a static library, so that a cross build needs no `ar` to match its compiler.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use crate::Result;

/// The archive has no index of symbols, which a linker that takes all of it does not read.
pub fn write(path: &Path, objects: &[PathBuf]) -> Result<()> {
    let mut archive = b"!<arch>\n".to_vec();
    for (index, object) in objects.iter().enumerate() {
        let contents = fs::read(object)?;
        let (name, size) = (format!("{index}.o/"), contents.len());
        // Between the name and the size: time, owner, group and mode.
        writeln!(archive, "{name:16}{:12}{:6}{:6}{:8}{size:<10}`", "0", "0", "0", "644")?;
        archive.extend(contents);
        if size % 2 != 0 {
            archive.push(b'\n');
        }
    }
    Ok(fs::write(path, archive)?)
}
