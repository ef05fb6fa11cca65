"""What the shared libraries need and export, and the machine code of their fast paths.

Usage: binary_test.py OBJDUMP LIBRARY PREFIXED_LIBRARY INCLUDE_FOLDER BUILD_TYPE
"""

import pathlib
import re
import subprocess
import sys
import unittest

OBJDUMP, LIBRARY, PREFIXED, INCLUDE, BUILD_TYPE = sys.argv[1:6]
del sys.argv[1:6]

LIBC = set("""malloc calloc realloc reallocarray aligned_alloc posix_memalign memalign valloc
    pvalloc free free_sized free_aligned_sized cfree malloc_usable_size malloc_trim mallopt mallinfo
    mallinfo2 malloc_stats malloc_info __libc_malloc __libc_calloc __libc_realloc __libc_free
    __libc_memalign __libc_valloc __libc_pvalloc __libc_mallinfo __libc_mallopt""".split())
HOOKS = set("""pthread_create thrd_create unshare setns setuid setgid seteuid setegid setreuid
    setregid setresuid setresgid setgroups initgroups vfork prctl popen capset syscall clone _Fork
    __register_atfork tgkill fopen fopen64 fclose setcon setcon_raw sched_setaffinity
    pthread_setaffinity_np sched_setscheduler pthread_setschedparam _exit _Exit""".split())
GLIBC_ONLY = set("""__libc_malloc __libc_calloc __libc_realloc __libc_free __libc_memalign
    __libc_valloc __libc_pvalloc __register_atfork fopen64 popen""".split())
JEMALLOC = set("""mallocx rallocx xallocx sallocx dallocx sdallocx nallocx mallctl mallctlnametomib
    mallctlbymib malloc_stats_print""".split())
ALIGNED, NOTHROW = "St11align_val_t", "RKSt9nothrow_t"
OPERATORS = {
    form + suffix
    for form in ("_Znwm", "_Znam", "_ZdlPv", "_ZdaPv")
    for suffix in ("", ALIGNED, NOTHROW, ALIGNED + NOTHROW)
} | {form + suffix for form in ("_ZdlPvm", "_ZdaPvm") for suffix in ("", ALIGNED)}
FAST_PATHS = ["malloc", "free", "free_sized", "_Znwm", "_Znam", "_Znwm" + NOTHROW,
              "_ZdlPv", "_ZdaPv", "_ZdlPvm", "_ZdaPvm", "mallocx", "dallocx", "sdallocx"]

# For x86-64, then for aarch64. `xchg %ax,%ax` is padding.
CALL = r"^call|^blr?\s"
ATOMIC = (r"^lock|^xchg.*\(|^[lms]fence"
          r"|^(ld|st)[al]?x[rp]|^cas|^swp|^(ld|st)(add|set|clr|eor)|^d[ms]b")
FRAME = r"^push|^pop\s|,%rsp$|\bsp\b"


def objdump(*arguments):
    return subprocess.run([OBJDUMP, *arguments], check=True, capture_output=True, text=True).stdout


def symbols(library):
    """Maps each dynamic symbol's name to its line, split into fields."""
    lines = re.findall(r"^[0-9a-f]{16} .*", objdump("-T", library), re.MULTILINE)
    return {line.split()[-1]: line.split() for line in lines if line[17] != "l"}


def exports(library):
    return {name for name, fields in symbols(library).items() if "*UND*" not in fields}


def needs(library):
    return re.findall(r"NEEDED +(\S+)", objdump("-p", library))


def declared_functions():
    headers = "".join(path.read_text() for path in pathlib.Path(INCLUDE).rglob("*.h*"))
    return set(re.findall(r"POOLALLOC_API[^;(]*\b(poolalloc_\w+)\(", headers))


def instructions(name):
    fields = symbols(LIBRARY)[name]
    start = int(fields[0], 16)
    size = next(int(field, 16) for field in fields[1:] if len(field) == 16)
    listing = objdump("-d", "--no-show-raw-insn", f"--start-address={start}",
                      f"--stop-address={start + size}", LIBRARY)
    return start, re.findall(r"^ *[0-9a-f]+:\t(.*?) *(?:<.*)?$", listing, re.MULTILINE)


class Binary(unittest.TestCase):
    def test_exports_are_exactly_the_interface(self):
        self.assertEqual(len(OPERATORS), 20)
        on_glibc = LIBC | HOOKS | OPERATORS | JEMALLOC | declared_functions()
        on_musl = (on_glibc - GLIBC_ONLY) | {"fflush", "pthread_atfork"}
        self.assertEqual(exports(LIBRARY), on_musl if "libc.so" in needs(LIBRARY) else on_glibc)
        self.assertEqual(exports(PREFIXED), declared_functions())

    def test_only_libc_is_needed(self):
        for library in LIBRARY, PREFIXED:
            self.assertTrue({"libc.so.6", "libc.so"} & set(needs(library)))
            for name in needs(library):
                self.assertRegex(name, r"^(libc|libdl|libpthread|ld-linux.*)\.so")
            self.assertNotIn("__tls_get_addr", symbols(library))

    def test_loader_settings(self):
        now, nodelete, initfirst = 0x1, 0x8, 0x20
        headers = objdump("-p", LIBRARY)
        self.assertRegex(headers, r"SONAME +libpoolalloc\.so\.\d+\n")
        self.assertEqual(int(re.search(r"FLAGS_1 +(\S+)", headers)[1], 16),
                         now | nodelete | initfirst)
        self.assertRegex(headers, r"STACK .*\n.*flags rw-")
        self.assertNotRegex(headers, "VERDEF|TEXTREL|SYMBOLIC")

    @unittest.skipUnless(BUILD_TYPE in ("Release", "RelWithDebInfo"), "needs an optimised build")
    def test_fast_paths_have_no_call_no_atomic_and_no_frame(self):
        for name in FAST_PATHS:
            start, code = instructions(name)
            with self.subTest(name):
                self.assertEqual(start % 64, 0)
                # It reaches the rseq area itself, so it is more than a jump to other code.
                self.assertRegex("\n".join(code), "%fs:|tpidr_el0")
                for pattern in CALL, ATOMIC, FRAME:
                    self.assertEqual([line for line in code if re.search(pattern, line)], [])

    def test_the_patterns_match_where_they_should(self):
        listing = objdump("-d", "--no-show-raw-insn", LIBRARY)
        code = re.findall(r"^ *[0-9a-f]+:\t(.*)$", listing, re.MULTILINE)
        for pattern in CALL, ATOMIC, FRAME:
            self.assertTrue(any(re.search(pattern, line) for line in code), pattern)


if __name__ == "__main__":
    unittest.main()
