//! Finds the target's C++ compiler and runs it.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{fs, thread};

use crate::target::Target;
use crate::{from_cargo, Result};

/// As in src/CMakeLists.txt, which gives the reasons. They hold in every profile: a debug build of
/// the program should not get a slow allocator.
const FLAGS: &str =
    "-std=c++20 -O2 -DNDEBUG -fPIC -fvisibility=hidden -fvisibility-inlines-hidden \
    -fno-exceptions -fno-rtti -fno-threadsafe-statics -fasynchronous-unwind-tables \
    -ftls-model=initial-exec -fno-plt -fno-lto -U_GLIBCXX_ASSERTIONS -D_GLIBCXX_NO_ASSERTIONS \
    -ffunction-sections -fdata-sections -w";

/// Reading these is most of the work on a typical file.
const COMMON_HEADERS: &str = "algorithm array atomic bit new optional span string_view";

pub struct Compiler {
    /// The program and its arguments.
    words: Vec<OsString>,
}

impl Compiler {
    pub fn find(target: &Target, root: &Path) -> Result<Self> {
        let name = target.setting("CXX").unwrap_or_else(|| match target.cross {
            true => format!("{}-g++", target.short_triple()),
            false => "c++".to_owned(),
        });
        let mut compiler = Self { words: Vec::new() };
        if Path::new(&name).is_file() {
            compiler.words.push(name.clone().into());
        } else {
            compiler.add(&name);
        }
        compiler.add(&target.setting("CXXFLAGS").unwrap_or_default());
        compiler.aim_at(target).map_err(|error| {
            let (triple, suffix) = (&target.triple, target.triple.replace('-', "_"));
            format!(
                "'{name}' is no C++20 compiler for {triple}: {error}\n\
                 Install one (on Debian: g++), or name it in CXX or CXX_{suffix}."
            )
        })?;

        compiler.add(FLAGS);
        compiler.add(&format!("-DPOOLALLOC_VERSION=\"{}\"", from_cargo("CARGO_PKG_VERSION")));
        if target.static_libc {
            compiler.add("-DPOOLALLOC_RUST_STATIC");
        }
        for folder in ["src", "include"] {
            compiler.words.extend(["-I".into(), root.join(folder).into()]);
        }
        Ok(compiler)
    }

    /// Adds the flags for the target, and checks it: code for another one would fail late, if at all.
    fn aim_at(&mut self, target: &Target) -> Result<()> {
        let mut macros = self.macros()?;
        let clang = macros.contains("#define __clang__ ");
        let fits = |macros: &str| {
            macros.contains(&format!("#define __{}__ ", target.arch))
                && macros.contains("#define __GLIBC__ ") != target.musl
        };
        if clang && !fits(&macros) {
            self.add(&format!("--target={}", target.short_triple()));
            macros = self.macros()?;
        }
        if !fits(&macros) {
            return Err("it compiles for another processor or C library".into());
        }
        if target.arch == "x86_64" {
            self.add("-mpopcnt -mprfchw");
            if !clang {
                self.add("-Wa,-mbranches-within-32B-boundaries");
            }
        }
        Ok(())
    }

    fn macros(&self) -> Result<String> {
        run(self
            .command()
            .args("-std=c++20 -E -dM -include bit -include features.h -x c++ /dev/null".split(' ')))
    }

    /// Returns the objects, which it puts in `folder`.
    pub fn compile_all(&self, sources: &[PathBuf], folder: &Path) -> Result<Vec<PathBuf>> {
        let objects: Vec<_> = (0..sources.len()).map(|n| folder.join(format!("{n}.o"))).collect();
        let header = self.precompile(folder).ok();
        let next = AtomicUsize::new(0);
        let work = || -> Result<()> {
            loop {
                // Relaxed: the counter only hands out indices.
                let index = next.fetch_add(1, Ordering::Relaxed);
                let Some(source) = sources.get(index) else {
                    return Ok(());
                };
                if let Err(error) = self.compile(source, header.as_deref(), &objects[index]) {
                    next.store(sources.len(), Ordering::Relaxed);
                    return Err(format!("cannot compile {}: {error}", source.display()).into());
                }
            }
        };
        let jobs = from_cargo("NUM_JOBS").parse().unwrap_or(1).clamp(1, sources.len());
        thread::scope(|scope| {
            let workers: Vec<_> = (0..jobs).map(|_| scope.spawn(work)).collect();
            workers.into_iter().try_for_each(|worker| worker.join().expect("a worker panicked"))
        })?;
        Ok(objects)
    }

    /// Returns the header to include. Without one, the build is only slower.
    fn precompile(&self, folder: &Path) -> Result<PathBuf> {
        let header = folder.join("common.hpp");
        let lines = COMMON_HEADERS.split(' ').map(|name| format!("#include <{name}>\n"));
        fs::write(&header, lines.collect::<String>())?;
        let compiled = header.with_extension("hpp.gch");
        run(self.command().args(["-c", "-x", "c++-header"]).arg(&header).arg("-o").arg(compiled))?;
        Ok(header)
    }

    fn compile(&self, source: &Path, header: Option<&Path>, object: &Path) -> Result<String> {
        let mut command = self.command();
        if source.parent().is_some_and(|folder| folder.ends_with("preload")) {
            // Or the compiler would treat our malloc as the one it knows.
            command.arg("-fno-builtin");
        } else if let Some(header) = header {
            command.arg("-include").arg(header);
        }
        run(command.arg("-c").arg(source).arg("-o").arg(object))
    }

    fn add(&mut self, words: &str) {
        self.words.extend(words.split_whitespace().map(OsString::from));
    }

    fn command(&self) -> Command {
        let mut command = Command::new(&self.words[0]);
        command.args(&self.words[1..]);
        command
    }
}

/// Returns what the command printed.
fn run(command: &mut Command) -> Result<String> {
    let output = command.output()?;
    if !output.status.success() {
        let complaint = String::from_utf8_lossy(&output.stderr);
        return Err(format!("{}\n{}", output.status, complaint.trim_end()).into());
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
