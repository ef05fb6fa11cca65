"""jemalloc's interface, with jemalloc itself as the control."""
import json
import os
import subprocess
import tempfile
import unittest
from pathlib import Path

BUILD = Path(os.environ["BUILD_DIR"])
PRELOAD = {"LD_PRELOAD": str(BUILD / "libpoolalloc.so")}


class Interface(unittest.TestCase):
    maxDiff = 4000

    def run_program(self, name, *words, **variables):
        finished = subprocess.run([BUILD / f"tests/jemalloc/jemalloc_{name}", *words],
                                  env=variables, capture_output=True, text=True)
        self.assertEqual(finished.returncode, 0, finished.stderr)
        return finished

    def assert_as_on_jemalloc(self, *command, **variables):
        expected = self.run_program(*command).stdout.splitlines()
        ours = self.run_program(*command, **PRELOAD, POOLALLOC_STATS="1", **variables)
        self.assertIn("poolalloc", ours.stderr)
        lines = ours.stdout.splitlines()
        self.assertGreater(len(lines), 50)
        self.assertEqual(len(lines), len(expected))
        self.assertEqual([pair for pair in zip(lines, expected) if pair[0] != pair[1]], [])

    def test_blocks(self):
        self.assert_as_on_jemalloc("blocks", "1", "12000")

    def test_blocks_without_rseq(self):
        self.assert_as_on_jemalloc("blocks", "2", "4000", GLIBC_TUNABLES="glibc.pthread.rseq=0")

    def test_blocks_in_checking_mode(self):
        self.assert_as_on_jemalloc("blocks", "3", "4000", POOLALLOC_CHECK="1")

    def test_blocks_while_profiled(self):
        with tempfile.TemporaryDirectory() as folder:
            self.assert_as_on_jemalloc("blocks", "4", "4000", POOLALLOC_PROFILE=f"{folder}/heap")

    def test_controls(self):
        self.assert_as_on_jemalloc("controls")

    def test_answers(self):
        self.run_program("answers", POOLALLOC_THREAD="0", POOLALLOC_EPOCH_MS="10")

    def test_a_programs_own_malloc_keeps_its_blocks(self):
        self.run_program("own", **PRELOAD)

    def test_stubs_change_nothing(self):
        self.run_program("stubs")

    def test_json_report(self):
        report = json.loads(self.run_program("answers", "J").stdout)["jemalloc"]
        merged = report["stats.arenas"]["merged"]
        self.assertIn("poolalloc", report["version"])
        self.assertEqual(len(merged["bins"]), report["arenas"]["nbins"])
        self.assertEqual(sum(count["curregs"] * kind["size"]
                             for count, kind in zip(merged["bins"], report["arenas"]["bin"])),
                         merged["small"]["allocated"])
        self.assertEqual(set(report["stats"]),
                         {"allocated", "active", "metadata", "resident", "mapped", "retained"})

    def test_letters_leave_parts_out(self):
        def report(letters):
            return json.loads(self.run_program("answers", letters).stdout)["jemalloc"]
        self.assertEqual(set(report("gmJ?")), {"stats"})
        self.assertNotIn("bins", report("Jb")["stats.arenas"]["merged"])

    def test_text_goes_to_stderr_without_a_callback(self):
        finished = self.run_program("answers", "", "no callback")
        self.assertRegex(finished.stderr, r"(?m)^Allocated: \d+, active: \d+, .*retained: \d+$")


if __name__ == "__main__":
    unittest.main()
