"""The printed reports parse, and show the 1,000,000 bytes that reports.c holds.

Usage: reports_test.py PROGRAM
"""

import json
import os
import re
import subprocess
import sys
import unittest
from xml.etree import ElementTree

PROGRAM = sys.argv.pop(1)
NO_RSEQ = {"GLIBC_TUNABLES": "glibc.pthread.rseq=0"}


def report(name, **settings):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("POOLALLOC_")}
    return subprocess.run([PROGRAM, name], env={**environment, **settings}, check=True,
                          capture_output=True, text=True)


class Reports(unittest.TestCase):
    def assert_about_the_blocks(self, amount):
        self.assertTrue(1_000_000 <= int(amount) <= 1_130_000, amount)

    def test_nothing_is_printed_unasked(self):
        result = report("none")
        self.assertEqual(result.stdout + result.stderr, "")

    def test_summary_at_exit(self):
        self.assertRegex(
            report("none", POOLALLOC_STATS="1").stderr,
            r"\Apoolalloc [\d.]+ \(pid \d+\): mode (rseq|thread-cache \(.+\))\n"
            r"memory: in use (9[78]\d|10\d\d)\.\d KiB, "
            r"cached .+, resident .+, peak .+, returned .+\n"
            r"cached: blocks in caches .+, gaps between live blocks .+, free pages .+\n"
            r"batches: head 0, stolen 0, victim 0, spans [1-9]\d*\n"
            r"topology: shards 1, nodes 1, source single-thread\n"
            r"reclaimer: epochs \d+, thread not running, limit .+\n\Z")

    def test_the_mode_is_named_with_its_reason(self):
        self.assertRegex(report("text", **NO_RSEQ).stdout, r"mode thread-cache \(.+\)\n")
        stats = json.loads(report("json", **NO_RSEQ).stdout)
        self.assertEqual(stats["mode"], "thread-cache")
        self.assertTrue(stats["mode_reason"])

    def test_text_lists_nodes_and_classes(self):
        self.assertRegex(report("text").stdout,
                         r"\nnode \w+: in use (9[78]\d|10\d\d)\.\d KiB, .*\n(.*\n)*"
                         r"size \d+: in use \d+\.\d KiB, cached ")

    def test_json_adds_up(self):
        stats = json.loads(report("json", POOLALLOC_MEMORY_LIMIT="1G").stdout)
        self.assert_about_the_blocks(stats["in_use"])
        self.assertEqual(stats["limit"], 1 << 30)
        self.assertEqual(sum(entry["in_use"] for entry in stats["classes"]), stats["in_use"])
        self.assertEqual(sum(entry["in_use"] for entry in stats["nodes"]), stats["in_use"])
        self.assertEqual(stats["cached_blocks"] + stats["gaps"] + stats["free_pages"],
                         stats["cached"])
        self.assertEqual(stats["topology"]["nodes"], len(stats["nodes"]))
        self.assertGreater(stats["batches"]["spans"], 0)
        sizes = [entry["block_size"] for entry in stats["classes"]]
        self.assertEqual(sizes, sorted(set(sizes)))

    def test_malloc_info_gives_use_as_system_minus_free(self):
        root = ElementTree.fromstring(report("malloc_info").stdout)
        sizes = {(e.tag, e.get("type")): int(e.get("size", 0)) for e in root}
        self.assert_about_the_blocks(
            sizes["system", "current"] - sizes["total", "fast"] - sizes["total", "rest"])
        listed = sum(int(e.get("total")) for e in root.iter("size"))
        self.assertEqual(listed, sizes["total", "fast"])

    def test_malloc_stats_has_glibcs_lines(self):
        match = re.search(r"Total \(incl\. mmap\):\nsystem bytes     = +(\d+)\n"
                          r"in use bytes     = +(\d+)\n", report("malloc_stats").stderr)
        self.assert_about_the_blocks(match[2])
        self.assertGreaterEqual(int(match[1]), int(match[2]))


if __name__ == "__main__":
    unittest.main()
