"""The names in a profile, for programs from other compilers and languages."""

import gzip
import shutil
import subprocess
import sys
import unittest
from pathlib import Path

from harness import SUBJECT, Case, works

RUST = """
struct Cache<T>(Vec<Box<T>>);
trait Fill { fn fill(&mut self); }
impl Fill for Cache<[u8; 1000]> {
    #[inline(never)]
    fn fill(&mut self) {
        for _ in 0..8000 { self.0.push(Box::new([1; 1000])); }
    }
}
fn main() {
    let mut cache = Cache(Vec::new());
    cache.fill();
    println!("ready");
    std::io::stdin().read_line(&mut String::new()).unwrap();
    std::hint::black_box(cache);
}
"""

CXX = """#include <stdlib.h>
#include <unistd.h>
namespace shop {
void* volatile kept;
inline __attribute__((always_inline)) void inner() { kept = malloc(8 << 20); }
__attribute__((noinline)) void outer() { inner(); }
}
int main() { shop::outer(); write(1, "ready\\n", 6); pause(); }
"""

MANGLED = {
    "_ZN4shop4cart3add17h0123456789abcdefE.llvm.42": "shop::cart::add",
    "_ZN52_$LT$shop..Cart$LT$T$GT$$u20$as$u20$core..Extend$GT$3add17h0123456789abcdefE":
        "<shop::Cart<T> as core::Extend>::add",
    "_RNCNvCs123_4shop4mains_0B3_": "shop::main::{closure#1}",
    "_RINvC4shop3addTRehEQSaKj10_FUKCmEbE":
        'shop::add::<(&str, u8), &mut [i8], 16, unsafe extern "C" fn(u32) -> bool>',
    "_RNvXC4shopDNtB2_4Listp4ItemlEL_NtB2_4Show4show":
        "<dyn shop::List<Item = i32> as shop::Show>::show",
    "_RNvB_4loop": "_RNvB_4loop",
    "_ZN4shop3addEi": "shop::add(int)",
}


class Names(Case):
    def profile(self, *arguments, letters="", options=(), **settings):
        subject = self.start(*arguments, POOLALLOC_PROFILE="heap", **settings)
        subject.do(letters)
        return self.command("profile", subject.pid, "-o", "out", *options)

    def compile(self, name, source, *command):
        (self.folder / name).write_text(source)
        subprocess.run([*command, "-g", name, "-o", "program"], cwd=self.folder, check=True)
        return self.folder / "program"

    def test_mangled_names(self):
        for index, (symbol, name) in enumerate(MANGLED.items()):
            program = self.folder / f"program{index}"
            subprocess.run(["objcopy", "--strip-debug", f"--redefine-sym=grow_buffer={symbol}",
                            SUBJECT, program], check=True)
            self.profile(program=program, letters="g", options=["--folded"])
            self.assertIn(f";{name} 8388608\n", (self.folder / "out").read_text())

    @unittest.skipUnless(shutil.which("rustc") and works("rustc", "-V"), "needs rustc")
    def test_rust_in_both_schemes(self):
        for options in [], ["-Csymbol-mangling-version=v0"]:
            ranking = self.profile(program=self.compile("shop.rs", RUST, "rustc", "-O", *options))
            self.assertRegex(ranking.stdout, r"blocks\n    .*alloc::boxed::Box.*new  boxed.rs:\d+\n"
                                             r"    <shop::Cache<> as shop::Fill>::fill  shop.rs:7\n"
                                             r"    shop::main  shop.rs:12\n")
            self.assertNotRegex(ranking.stdout, r"\$|_R[NI]|::h[0-9a-f]{16}")
            (self.folder / "program").unlink()

    def test_lines_without_an_index_of_addresses(self):
        program = self.folder / "program"
        subprocess.run(["objcopy", "--remove-section=.debug_aranges", SUBJECT, program], check=True)
        self.assertRegex(self.profile(program=program, letters="l").stdout,
                         r"new_reply  subject.c:\d+\n +forget_reply  subject.c:\d+\n")

    @unittest.skipUnless(shutil.which("dwz"), "needs dwz")
    def test_names_that_were_moved_into_a_shared_file(self):
        for name in "program", "twin":
            shutil.copy(SUBJECT, self.folder / name)
        subprocess.run(["dwz", "-m", "shared", "program", "twin"], cwd=self.folder, check=True)
        self.assertNotIn(b"new_reply", (self.folder / "program").read_bytes())
        self.assertIn("new_reply  subject.c",
                      self.profile(program=self.folder / "program", letters="l").stdout)

    @unittest.skipUnless(shutil.which("clang++"), "needs clang")
    def test_clang(self):
        self.assertIn("shop::inner()  shop.cpp:5\n    shop::outer()  shop.cpp:6\n    main ",
                      self.profile(program=self.compile("shop.cpp", CXX, "clang++", "-O2")).stdout)

    @unittest.skipUnless(shutil.which("go"), "needs go tool pprof")
    def test_the_program_is_named_wherever_it_lies(self):
        maps = Path("/proc/self/maps").read_text().split()
        loader = next(word for word in maps if "/ld-linux" in word)
        for arguments, settings in [([], {"wrapper": ["prlimit", "--stack=unlimited"]}),
                                    ([SUBJECT], {"program": loader})]:
            self.profile(*arguments, letters="g", **settings)
            top = subprocess.check_output(["go", "tool", "pprof", "-top", self.folder / "out"])
            self.assertRegex(top, rb"\AFile: inspect_subject\n")

    def test_pythons_pools_are_pointed_out(self):
        script = ["-c", "kept = bytes(1 << 20); print('ready', flush=True); input()"]
        advice = "start it with PYTHONMALLOC=malloc"
        self.assertIn(advice, self.profile(*script, program=sys.executable).stderr)
        self.assertIn(advice.encode(), gzip.decompress((self.folder / "out").read_bytes()))
        self.assertNotIn(advice, self.profile(*script, program=sys.executable,
                                              PYTHONMALLOC="malloc").stderr)
        self.assertEqual(self.profile(letters="g").stderr, "")


if __name__ == "__main__":
    unittest.main()
