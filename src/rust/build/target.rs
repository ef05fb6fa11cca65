//! What Cargo is building for.

use crate::{from_cargo, setting, Result};

pub struct Target {
    pub triple: String,
    pub arch: String,
    pub musl: bool,
    /// The program will have no dynamic loader.
    pub static_libc: bool,
    pub cross: bool,
}

impl Target {
    pub fn from_cargo() -> Result<Self> {
        let triple = from_cargo("TARGET");
        let cfg = |name: &str| from_cargo(&format!("CARGO_CFG_TARGET_{name}"));
        let supported = cfg("OS") == "linux"
            && cfg("POINTER_WIDTH") == "64"
            && cfg("ENDIAN") == "little"
            && ["x86_64", "aarch64"].contains(&cfg("ARCH").as_str())
            && ["gnu", "musl"].contains(&cfg("ENV").as_str());
        if !supported {
            return Err(format!(
                "{triple} is not supported: it takes 64-bit Linux on x86-64 or aarch64, with glibc \
                 or musl. List the crate under [target.'cfg(target_os = \"linux\")'.dependencies]."
            )
            .into());
        }
        Ok(Self {
            arch: cfg("ARCH"),
            musl: cfg("ENV") == "musl",
            static_libc: links_statically(cfg("ENV") == "musl"),
            cross: triple != from_cargo("HOST"),
            triple,
        })
    }

    /// The most specific form of a variable such as CXX, by the convention of the `cc` crate.
    pub fn setting(&self, name: &str) -> Option<String> {
        let side = if self.cross { "TARGET" } else { "HOST" };
        [
            format!("{name}_{}", self.triple),
            format!("{name}_{}", self.triple.replace('-', "_")),
            format!("{side}_{name}"),
            name.to_owned(),
        ]
        .iter()
        .find_map(|name| setting(name))
    }

    /// As compilers spell it: without the vendor.
    pub fn short_triple(&self) -> String {
        let libc = if self.musl { "musl" } else { "gnu" };
        format!("{}-linux-{libc}", self.arch)
    }
}

/// Cargo leaves `crt-static` out of the features where it is only the target's default, as it is
/// for the musl targets of Rust's own builds. Those of Alpine name their vendor, and are dynamic.
fn links_statically(musl: bool) -> bool {
    let features = from_cargo("CARGO_CFG_TARGET_FEATURE");
    features.split(',').any(|feature| feature == "crt-static")
        || (musl
            && from_cargo("CARGO_CFG_TARGET_VENDOR") == "unknown"
            && !from_cargo("CARGO_ENCODED_RUSTFLAGS").contains("-crt-static"))
}
