"""Reads heap profiles with real pprof: profile_test.py LIBRARY SUBJECT STATIC_SUBJECT."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path

LIBRARY, SUBJECT, STATIC_SUBJECT = sys.argv[1:4]
del sys.argv[1:4]
MIB = 1 << 20
LEAKS = {"leak_small": 16 * MIB, "leak_mixed": 32 * MIB, "leak_large": 64 * MIB, "grow": 24 * MIB}


class Profiles(unittest.TestCase):
    def setUp(self):
        folder = tempfile.TemporaryDirectory()
        self.addCleanup(folder.cleanup)
        self.folder = Path(folder.name)

    def run_subject(self, *command, profile="heap", **variables):
        environment = {"LD_PRELOAD": LIBRARY, "POOLALLOC_PROFILE": profile, **variables}
        result = subprocess.run(command, env=environment, cwd=self.folder, capture_output=True,
                                text=True, timeout=60)
        self.assertEqual(result.returncode, 0, result.stderr)
        return result

    def files(self):
        return sorted(self.folder.glob("heap.*"))

    def pprof(self, profile, *flags, program=SUBJECT):
        """Two maps from function to amount: its own, and with that of its callees."""
        if shutil.which("go") is None:
            self.skipTest("needs go tool pprof")
        command = ["go", "tool", "pprof", "-top", "-unit=B", "-nodefraction=0", *flags]
        text = subprocess.check_output([*command, program, profile], text=True)
        rows = [line.split() for line in text.partition("cum%\n")[2].splitlines()]
        return [{row[5]: int(row[column].rstrip("B")) for row in rows} for column in (0, 3)]

    def assert_close(self, estimate, truth):
        self.assertAlmostEqual(estimate / truth, 1, delta=0.15)

    def check_leaks(self, **variables):
        self.assertEqual(self.run_subject(SUBJECT, "leak", **variables).stderr, "")
        [profile] = self.files()
        own, total = self.pprof(profile)
        print({name: round(own.get(name, 0) / size, 3) for name, size in LEAKS.items()})
        for name, size in LEAKS.items():
            self.assert_close(own[name], size)
        self.assertEqual(own.get("churn", 0), 0)
        self.assert_close(total["sort_and_leak"], LEAKS["leak_small"])
        self.assert_close(total["thread_main"], LEAKS["leak_mixed"])
        self.assert_close(total["leak_everywhere"], sum(LEAKS.values()) - LEAKS["leak_mixed"])
        return profile

    def test_leaks_are_named_and_measured(self):
        profile = self.check_leaks()
        self.assert_close(self.pprof(profile, "-alloc_space")[0]["churn"], 100_000 * 1024)
        self.assert_close(self.pprof(profile, "-inuse_objects")[0]["leak_small"], 16 * MIB / 64)

    def test_every_way_to_a_block_counts_its_bytes_once(self):
        for tunables in "", "glibc.pthread.rseq=0":
            self.run_subject(SUBJECT, "turns", GLIBC_TUNABLES=tunables)
            [profile] = self.files()
            own, _ = self.pprof(profile, "-alloc_space")
            for name in ("turn_malloc", "turn_calloc", "turn_aligned", "turn_realloc", "turn_large",
                         "turn_in_place", "never_turn"):
                # A run is off by less than one window at each end.
                self.assertAlmostEqual(own[name], 40_000_000, delta=MIB, msg=name)
            profile.unlink()

    def test_leaks_without_rseq(self):
        self.check_leaks(GLIBC_TUNABLES="glibc.pthread.rseq=0")

    def test_leaks_in_checking_mode(self):
        self.check_leaks(POOLALLOC_CHECK="1")

    def test_leaks_with_the_static_library(self):
        self.run_subject(STATIC_SUBJECT, "leak", LD_PRELOAD="")
        [profile] = self.files()
        _, total = self.pprof(profile, program=STATIC_SUBJECT)
        for name, size in LEAKS.items():
            self.assert_close(total[name], size)

    def test_each_process_has_its_file_despite_fork_exec_and_chdir(self):
        self.assertEqual(self.run_subject(SUBJECT, "family").stderr, "")
        leaks = [sorted(self.pprof(profile)[0].keys() & LEAKS.keys()) for profile in self.files()]
        self.assertEqual(sorted(leaks), [[], ["leak_large"], ["leak_small"]])

    def test_the_file_of_an_earlier_process_with_the_same_id_is_kept(self):
        self.run_subject("/bin/sh", "-c", 'echo earlier > heap.$$; exec "$0" large', SUBJECT)
        earlier, later = self.files()
        self.assertEqual((earlier.read_text(), later.name), ("earlier\n", earlier.name + ".1"))
        self.assertTrue(later.read_text().startswith("heap profile: "))

    def test_the_example_in_the_docs(self):
        page = (Path(__file__).parents[2] / "docs/profiling.md").read_text()
        (self.folder / "example.c").write_text(page.split("```c\n")[1].split("```")[0])
        subprocess.run(["cc", "-g", f"-I{Path(__file__).parents[2]}/include", "example.c", LIBRARY,
                        "-o", "example"], cwd=self.folder, check=True)
        self.assertEqual(self.run_subject("./example").stderr, "")
        own, _ = self.pprof(self.folder / "loaded.heap", program=self.folder / "example")
        self.assertEqual(own["main"], 8 * MIB)

    def test_on_request(self):
        self.assertEqual(self.run_subject(SUBJECT, "request", "now").stdout, "0\n")
        self.assertEqual(self.pprof(self.folder / "now")[0].keys() & LEAKS.keys(), {"leak_large"})

    def test_a_failed_request_returns_its_cause(self):
        for path, profile, error in [("missing/now", "heap", errno.ENOENT),
                                     ("/dev/full", "heap", errno.ENOSPC),
                                     ("now", "", errno.ENOTSUP)]:
            result = self.run_subject(SUBJECT, "request", path, profile=profile)
            self.assertEqual((result.stdout, result.stderr), (f"{error}\n", ""))
        self.assertFalse((self.folder / "now").exists())

    def test_an_unwritable_path_gets_one_line_with_the_cause(self):
        (self.folder / "doomed").mkdir()
        for arguments, profile, error in [(["large"], "missing/heap", errno.ENOENT),
                                          (["large"], "x" * 300, errno.ENAMETOOLONG),
                                          (["large"], "x" * 5000, errno.ENAMETOOLONG),
                                          (["remove", "doomed"], "doomed/heap", errno.ENOENT)]:
            self.assertRegex(self.run_subject(SUBJECT, *arguments, profile=profile).stderr,
                             rf"\Apoolalloc: cannot write the heap profile .*{profile}[.0-9]*: "
                             rf"{os.strerror(error)}\n\Z")

    def test_a_profile_in_which_nothing_was_freed_compares_with_others(self):
        self.run_subject(SUBJECT, "request", "first")
        self.run_subject(SUBJECT, "leak", profile="second")
        first, [second] = self.folder / "first", self.folder.glob("second.*")
        self.assertEqual(self.pprof(first, "-alloc_space")[0]["leak_large"], 64 * MIB)
        self.assert_close(self.pprof(second, "-base", first)[0]["grow"], LEAKS["grow"])

    def test_a_killed_process_leaves_its_peak_and_spares_an_earlier_one(self):
        command = ["/bin/sh", "-c", 'echo earlier > .heap.$$.peak; exec "$0" killed', SUBJECT]
        with subprocess.Popen(command, cwd=self.folder,
                              env={"LD_PRELOAD": LIBRARY, "POOLALLOC_PROFILE": "heap"}) as process:
            self.assertEqual(process.wait(), -signal.SIGKILL)
        peak, earlier = sorted(self.folder.iterdir())
        self.assertEqual(peak.name, f".heap.{process.pid}.1.peak")
        self.assertEqual(earlier.read_text(), "earlier\n")
        own, _ = self.pprof(peak)
        self.assertEqual(own["leak_large"], LEAKS["leak_large"])
        self.assertGreaterEqual(sum(own.values()), (64 + 24 - 8) * MIB)
        self.assertNotIn("leak_small", own)

    def test_the_peak_profile_is_whole_whenever_it_is_read(self):
        seen = set()
        with subprocess.Popen([SUBJECT, "creep"], cwd=self.folder,
                              env={"LD_PRELOAD": LIBRARY, "POOLALLOC_PROFILE": "heap"}) as process:
            peak = self.folder / f".heap.{process.pid}.peak"
            while process.poll() is None:
                if seen or peak.exists():
                    seen.add(peak.read_text())
        self.assertGreater(len(seen), 1)
        for text in seen:
            self.assertRegex(text, r"(?s)\Aheap profile: .*MAPPED_LIBRARIES:.*\[stack\].*\Z")

    def test_sampling_beside_dlopen_fork_and_writing(self):
        self.assertEqual(self.run_subject(SUBJECT, "stress").stderr, "")
        self.assertEqual(len(self.files()), 11)


if __name__ == "__main__":
    unittest.main()
