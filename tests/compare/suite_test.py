"""The benchmark suite runs, at a tiny scale, and its verdicts follow from its figures."""
import json
import os
import random
import re
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path
from xml.etree import ElementTree

BENCH = Path(__file__).resolve().parents[2] / "bench"
sys.path.insert(0, str(BENCH))
from suite import page, rematch, report, tables, targets  # noqa: E402
from suite.results import Results  # noqa: E402

GROUPS = ("synthetic", "burst", "latency", "order", "big", "cliff", "self", "long-lived", "memory",
          "sparse", "pauses", "forks")
SAMPLES = ("redis", "aged/containers", "aged/rebuilt", "sweep/*/48/16", "sweep/realloc-*/3M/1",
           "footprint/[a-z]*", "footprint/64K/half-*/calloc/after-*", "services/redis-*")


def suite(output, *words):
    return subprocess.run(
        [sys.executable, "-B", "-m", "suite", "--build", os.environ["BUILD_DIR"],
         "--output", output, *words], cwd=BENCH, capture_output=True, text=True)


class Smoke(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        scratch = tempfile.TemporaryDirectory()
        cls.addClassCleanup(scratch.cleanup)
        cls.output = Path(scratch.name)
        cls.finished = suite(cls.output, "--scale=0.002", "--rounds=1", "--peers=glibc,jemalloc",
                             "--earlier", Path(os.environ["BUILD_DIR"], "libpoolalloc.so"),
                             *GROUPS, *SAMPLES)
        assert cls.finished.returncode == 0, cls.finished.stdout + cls.finished.stderr
        cls.data = json.loads((cls.output / "results.json").read_text())

    def test_every_workload_has_a_figure(self):
        expected = {name for name, group in self.data["catalog"].items() if group in GROUPS}
        self.assertLess(expected - {"drift"}, set(self.data["workloads"]))
        for name in set(self.data["workloads"]) - {"latency"} | {"p99.9_ns"}:
            name = re.sub(r"^pauses/(.*)/.*", r"poolalloc, \1", name)
            self.assertRegex(self.finished.stdout, rf"\| {name}(, [^|]*)? +\| -?\d")

    def test_a_scaled_run_judges_nothing(self):
        self.assertEqual({entry["verdict"] for entry in self.data["targets"]}, {"not measured"})

    def test_every_target_finds_its_metrics(self):
        catalog = {name: entry["group"] for name, entry in self.data["workloads"].items()}
        verdicts = targets.judge(Results({**self.data, "scale": 1, "catalog": catalog}))
        self.assertEqual([entry.target.split()[0] for entry in verdicts
                          if entry.verdict == "not measured" and "mimalloc" not in entry.target],
                         ["Without", "Epochs", "Epochs", "Ten"])

    def test_every_part_of_the_page_gets_its_tables_and_charts(self):
        path = self.output / "page.md"
        manual = (BENCH.parent / "docs/benchmarks.md").read_text()
        stale = re.sub(r"(?s)(: begin -->).*?(<!--)", r"\1 stale \2", manual)
        path.write_text(stale)
        with self.assertRaisesRegex(ValueError, "the work was scaled"):
            page.update(Results(self.data), path)
        self.assertEqual(path.read_text(), stale)
        page.rewrite(Results(self.data), path, page.PARTS)
        self.assertEqual(re.sub(r"(?s)(: begin -->).*?(<!--)", r"\1 stale \2", path.read_text()),
                         stale)
        self.assertNotIn(" stale ", path.read_text())
        for label in ("redis ", "ebb, ", "poolalloc, confined", "services/redis-save, "):
            self.assertIn(f"| {label}", path.read_text())
        for name in report.CHARTS:
            self.assertIn("jemalloc", "".join(
                ElementTree.parse(self.output / "images" / name).getroot().itertext()))

    def test_only_the_parts_that_ran_in_full_count_as_measured(self):
        self.assertEqual([part.name for part in page.PARTS if part.is_measured(Results(self.data))],
                         ["order", "big", "pauses", "memory", "forks"])

    def test_an_amendment_replaces_only_what_ran(self):
        folder = self.output / "amended"
        folder.mkdir()
        (folder / "results.json").write_text(json.dumps(self.data))
        suite(folder, "--amend", "--scale=0.002", "--peers=", "one-size")
        amended = json.loads((folder / "results.json").read_text())["workloads"]
        self.assertEqual(list(amended["one-size"]["allocators"]), ["poolalloc"])
        self.assertEqual(amended["ebb"], self.data["workloads"]["ebb"])

    def test_saved_results_give_the_same_report(self):
        again = suite(self.output / "again", "--from", self.output / "results.json")
        self.assertEqual(again.stdout, self.finished.stdout)

    def test_a_peer_that_runs_once_gets_a_ratio_without_a_range(self):
        finished = suite(self.output / "usual", "--scale=0.002", "one-size")
        self.assertEqual(finished.returncode, 0, finished.stderr)
        self.assertRegex(finished.stdout, r"\| one-size .*\| \d+\.\d\d +\|")

    def test_a_rematch_needs_a_length(self):
        finished = suite(self.output / "bad", "--rematch-minutes=0")
        self.assertEqual(finished.returncode, 2)
        self.assertIn("--rematch-minutes", finished.stderr)

    def test_a_library_that_does_not_load_fails_the_run(self):
        finished = suite(self.output / "bad", "--scale=0.01", "--peers=", "--library",
                         f"text={__file__}", "one-size")
        self.assertEqual(finished.returncode, 1)
        self.assertIn("one-size under text: not loaded", finished.stdout)

    def test_each_mistake_is_named(self):
        for words in (["no-such"], ["--peers", "no-such"], ["--library", "no-such"],
                      ["--earlier", "no-such"]):
            finished = suite(self.output / "bad", *words)
            self.assertEqual(finished.returncode, 2)
            self.assertIn("'no-such'", finished.stderr)


def made_up(seconds, catalog=("x", "y")):
    """Results with these times by allocator."""
    workloads = {
        name: {"group": "synthetic", "allocators": {
            allocator: {"seconds": {"median": times[index]}} if times[index] else {"error": "no"}
            for allocator, times in seconds.items()}}
        for index, name in enumerate(("x", "y"))}
    return Results({"scale": 1, "allocators": seconds, "workloads": workloads,
                    "catalog": dict.fromkeys(catalog, "synthetic")})


def verdict_on(start, results):
    """Of the target that begins with `start`."""
    (verdict,) = (entry for entry in targets.judge(results) if entry.target.startswith(start))
    return verdict.verdict, verdict.figure


def judged(start, seconds, catalog=("x", "y")):
    return verdict_on(start, made_up(seconds, catalog))


class Verdicts(unittest.TestCase):
    def test_the_best_peer_has_the_lowest_geometric_mean_and_is_no_variant_of_ours(self):
        seconds = {"poolalloc": (2, 2), "jemalloc": (3, 3), "mimalloc": (1, 7.75),
                   "poolalloc-no-rseq": (1, 1)}
        self.assertEqual(judged("Synthetic", seconds), ("met", "0.718 of mimalloc's"))
        seconds["glibc"] = (2, 2.42)
        self.assertEqual(judged("Synthetic", seconds), ("missed", "0.909 of glibc's"))

    def test_one_loss_is_a_miss_and_is_named(self):
        seconds = {"poolalloc": (1, 1.06), "jemalloc": (9, 1)}
        self.assertEqual(judged("No synthetic", seconds), ("missed", "1.060 on y"))

    def test_a_cliff_is_measured_from_the_better_of_glibc_and_jemalloc(self):
        results = made_up({"poolalloc": (3, 8), "glibc": (2, 9), "jemalloc": (9, 5),
                           "mimalloc": (1, 1)})
        results.data["catalog"] = {"x": "cliff", "y": "cliff"}
        self.assertEqual(verdict_on("No cliff", results), ("missed", "1.600 on y"))

    def test_each_size_of_a_service_is_judged_against_the_better_baseline(self):
        def sizes(*values):
            return {metric: {"median": value}
                    for metric, value in zip(("idle_mib", "after_sort_mib"), values)}

        name = "services/postgres-idle"
        outcomes = {"poolalloc": sizes(100, 230), "glibc": sizes(100, 900),
                    "jemalloc": sizes(900, 200)}
        results = Results({"scale": 1, "allocators": outcomes, "catalog": {name: "services"},
                           "workloads": {name: {"group": "services", "allocators": outcomes}}})
        self.assertEqual(verdict_on("Services: at most", results),
                         ("missed", f"1.150 on {name} (after_sort_mib)"))

    def test_an_earlier_build_is_no_peer(self):
        seconds = {"poolalloc": (1, 1.1025), "jemalloc": (9, 9), "poolalloc-earlier": (1, 1)}
        self.assertEqual(judged("Against the earlier build: synthetic", seconds),
                         ("missed", "1.050"))
        self.assertEqual(judged("Synthetic", seconds), ("met", "0.117 of jemalloc's"))

    def test_no_mean_is_judged_with_a_workload_left_out_or_failed(self):
        seconds = {"poolalloc": (1, 1), "jemalloc": (9, 9)}
        self.assertEqual(judged("Synthetic", seconds, catalog="xyz")[0], "not measured")
        self.assertEqual(judged("Synthetic", {**seconds, "glibc": (1, None)})[0], "not measured")


class Rematch(unittest.TestCase):
    def play(self, first, true):
        """poolalloc takes `first` of jemalloc's time on y, and `true` from then on."""
        results = made_up({"poolalloc": (1, first), "jemalloc": (9, 1)})
        chance, asked = random.Random(2), set()

        def measure(workload, names, rounds):
            asked.add(workload)
            return {name: [(true if name == "poolalloc" else 1) * chance.uniform(0.9, 1.1)
                           for _ in range(rounds)] for name in names}

        for _ in zip(range(12), rematch.passes(results, measure)):
            pass
        self.assertEqual(asked, {"y"})
        return results, results.rematches()["y against jemalloc"]

    def test_a_lucky_win_is_overturned_as_an_unlucky_loss_is(self):
        for first, true, verdict in (0.9, 1.2, "missed"), (1.2, 0.9, "met"):
            results, entry = self.play(first, true)
            self.assertEqual(verdict_on("No synthetic", results)[0], verdict)
            self.assertLess(entry["low"], true)
            self.assertGreater(entry["high"], true)
            self.assertLess(entry["rounds"], 40)
            self.assertRegex(tables.rematch_table(results), rf"\| {first:.2f} +\| [\d.]+ +\|")

    def test_a_tie_goes_on_and_is_marked(self):
        results, entry = self.play(1, 1.05)
        self.assertEqual(entry["rounds"], 72)
        self.assertIn("~", tables.rematch_table(results))


if __name__ == "__main__":
    unittest.main()
