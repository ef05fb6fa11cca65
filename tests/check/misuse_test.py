"""Runs the scenarios of misuse.cpp: misuse_test.py PROGRAM [unittest arguments]."""

import os
import signal
import subprocess
import sys
import unittest

PROGRAM = sys.argv.pop(1)
SMALL = [1, 48, 1000, 20_000]
LARGE = [600_000, 5 << 20, 80 << 20]
# Where a scenario fills the block, the largest size would only cost time.
FILLED = SMALL + [32 << 10, 600_000, 2 << 20]
ANY_FAULT = "[a-z ,-]+"


class Scenarios(unittest.TestCase):
    options = {}

    def run_scenario(self, scenario, size, rseq):
        environment = dict(os.environ, GLIBC_TUNABLES=f"glibc.pthread.rseq={rseq}", **self.options)
        return subprocess.run([PROGRAM, scenario, str(size)], env=environment,
                              capture_output=True, text=True, timeout=60)

    def expect_abort(self, scenario, sizes, fault):
        """The process dies with one line that names the fault and the announced address."""
        for size in sizes:
            for rseq in (1, 0):
                with self.subTest(scenario=scenario, size=size, rseq=rseq):
                    result = self.run_scenario(scenario, size, rseq)
                    self.assertEqual(result.returncode, -signal.SIGABRT, result.stderr)
                    address = result.stdout.strip() or "0x[0-9a-f]+"
                    self.assertRegex(result.stderr, rf"\Apoolalloc: ({fault}): {address}\n\Z")

    def expect_silence(self, scenario):
        for rseq in (1, 0):
            with self.subTest(scenario=scenario, rseq=rseq):
                result = self.run_scenario(scenario, 0, rseq)
                self.assertEqual((result.returncode, result.stderr), (0, ""))


class Default(Scenarios):
    options = {"POOLALLOC_CHECK": "0"}

    def test_foreign_pointers(self):
        for scenario in ("free-stack", "free-static", "free-mapping", "free-wild",
                         "realloc-static"):
            self.expect_abort(scenario, [4096], ANY_FAULT)

    def test_the_same_block_twice_in_a_row(self):
        for scenario in ("free-twice", "sized-free-twice"):
            self.expect_abort(scenario, SMALL + LARGE, ANY_FAULT)

    def test_any_double_free_of_a_large_block(self):
        for scenario in ("free-again-later", "free-again-after-release", "racing-frees",
                         "realloc-freed"):
            self.expect_abort(scenario, LARGE, ANY_FAULT)

    def test_an_overwritten_link(self):
        self.expect_abort("overwrite-link", [16, 48, 1000], ANY_FAULT)

    def test_a_correct_program(self):
        self.expect_silence("correct-functions")


class Checking(Scenarios):
    options = {"POOLALLOC_CHECK": "1"}

    def test_foreign_pointers(self):
        for scenario in ("free-stack", "free-static", "free-mapping", "free-wild",
                         "realloc-static"):
            self.expect_abort(scenario, [4096], "pointer that is not ours.*")

    def test_double_free_in_the_quarantine(self):
        for scenario in ("free-twice", "sized-free-twice", "free-again-later", "racing-frees"):
            self.expect_abort(scenario, [0] + SMALL + LARGE, "double free")
        self.expect_abort("realloc-freed", SMALL + LARGE, "realloc of a freed block")

    def test_double_free_after_the_quarantine(self):
        # Once the memory has a new owner, the stale pointer may lie inside that block.
        for scenario in ("free-again-after-quarantine", "free-again-after-release"):
            self.expect_abort(scenario, SMALL + LARGE,
                              "double free|.*already freed.*|interior pointer")

    def test_interior_pointers(self):
        self.expect_abort("free-second-byte", SMALL + LARGE, "interior pointer")
        self.expect_abort("free-middle", SMALL[1:], "interior pointer")
        self.expect_abort("free-middle", LARGE, "interior pointer|pointer that is not ours.*")

    def test_wrong_sizes(self):
        for scenario in ("size-too-small", "size-too-big", "aligned-size-wrong"):
            self.expect_abort(scenario, SMALL + LARGE, "wrong size in a sized free")

    def test_writes_past_the_end(self):
        for scenario in ("overflow-by-one", "overflow-then-realloc", "overflow-after-shrinking"):
            self.expect_abort(scenario, FILLED, "write past the end of a block")
        self.expect_abort("overflow-by-one", [0], "write past the end of a block")
        self.expect_abort("overflow-far", SMALL, ".* past .* end.*")

    def test_writes_after_free(self):
        for scenario in ("write-first-then-exit", "write-middle-then-release",
                         "write-last-then-continue"):
            self.expect_abort(scenario, SMALL + LARGE + [(3 << 20) + 5], "write after free")

    def test_correct_programs(self):
        for scenario in ("correct-functions", "correct-threads", "correct-huge", "correct-limited"):
            self.expect_silence(scenario)


if __name__ == "__main__":
    unittest.main()
